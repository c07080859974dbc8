package peers

import (
	"crypto/tls"
	"io"
	"net"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/protocol/pki"
	"huecache/internal/testenv"
)

func newTestTLS(t *testing.T, dir string, role pki.Role, name string) *TLS {
	authority, err := pki.OpenAuthority(dir)
	if err != nil {
		t.Fatal(err)
	}
	path, err := authority.Issue(pki.Identity{Role: role, Name: name}, time.Hour)
	if err != nil {
		t.Fatal(err)
	}
	secure, err := NewTLS(path)
	if err != nil {
		t.Fatal(err)
	}
	return secure
}

// greet dials a hash's address at a server, and reads its one byte.
func greet(t *testing.T, client, server *TLS, w *Network, hash address.Hash) (resumed bool, err error) {
	l, err := tls.Listen("tcp", "127.0.0.1:0", server.Server)
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	go func() {
		if c, err := l.Accept(); err == nil {
			_, _ = c.Write([]byte{1})
			c.Close()
		}
	}()
	c, err := client.Dial(t.Context(), w, w.PeerAddress(w.TaggedAddress(address.Name{Hash: hash}, 0)),
		func() (net.Conn, error) { return net.Dial("tcp", l.Addr().String()) })
	if err != nil {
		return false, err
	}
	defer c.Close()
	_, err = io.ReadFull(c, make([]byte, 1))
	return c.(*verifiedConn).state.DidResume, err
}

func TestNewContentAddressResumesTheSessionOfItsNode(t *testing.T) {
	const upper = 1 << 47
	w, _ := newNetwork(nodeinfo.Assignment{
		Name: "a", Site: address.DefaultSite, Encryption: nodeinfo.RequireTLS, Routes: []nodeinfo.Route{
			{Partition: nodeinfo.Partition{Bits: 1}, Node: 2},
			{Partition: nodeinfo.Partition{Prefix: upper, Bits: 1}, Node: 3},
		},
	})
	dir := t.TempDir()
	a, b, c := newTestTLS(t, dir, pki.Cache, "a"), newTestTLS(t, dir, pki.Cache, "b"),
		newTestTLS(t, dir, pki.Cache, "c")
	for i, step := range []struct {
		server  *TLS
		hash    address.Hash
		resumes bool
	}{{b, 300, false}, {c, upper + 1, false}, {b, 301, true}, {c, upper + 2, true}, {c, 302, false}} {
		if resumed, err := greet(t, a, step.server, w, step.hash); resumed != step.resumes || err != nil {
			t.Errorf("step %d: resumed %t, error %v", i, resumed, err)
		}
	}

	for name, stranger := range map[string]*TLS{
		"another role":      newTestTLS(t, dir, pki.Admin, "b"),
		"another authority": newTestTLS(t, t.TempDir(), pki.Cache, "b"),
	} {
		if _, err := greet(t, stranger, b, w, 300); err == nil {
			t.Errorf("a client of %s is served", name)
		}
		if _, err := greet(t, a, stranger, w, 300); err == nil {
			t.Errorf("a server of %s is trusted", name)
		}
	}
}

// Each end holds a ticket of the other's from before the renewal.
func TestARenewedCertificateIsUsedAtOnceInBothDirections(t *testing.T) {
	w, _ := newNetwork(nodeinfo.Assignment{Name: "a", Site: address.DefaultSite, Encryption: nodeinfo.RequireTLS})
	for _, revoke := range []bool{false, true} {
		dir := t.TempDir()
		a, b := newTestTLS(t, dir, pki.Cache, "a"), newTestTLS(t, dir, pki.Cache, "b")
		greetBoth := func(wantResumed bool) {
			t.Helper()
			for _, ends := range [][2]*TLS{{a, b}, {b, a}} {
				if resumed, err := greet(t, ends[0], ends[1], w, 300); resumed != wantResumed || err != nil {
					t.Errorf("revoked %t: resumed %t, want %t; error %v", revoke, resumed, wantResumed, err)
				}
			}
		}
		greetBoth(false)
		greetBoth(true)

		old := b.security.Serial()
		authority, err := pki.LoadAuthority(dir)
		if err == nil && revoke {
			err = authority.Revoke(pki.Identity{Role: pki.Cache, Name: "b"})
		}
		if err != nil {
			t.Fatal(err)
		}
		if _, err := authority.Issue(pki.Identity{Role: pki.Cache, Name: "b"}, time.Hour); err != nil {
			t.Fatal(err)
		}
		testenv.Eventually(t, "b has read its file", func() bool { return b.security.Serial() != old })
		greetBoth(false)
		greetBoth(true)
	}
}
