package pki

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"huecache/internal/testenv"
)

func TestARenewalEndsTheConnectionsOfTheOldCertificate(t *testing.T) {
	for _, sameAuthority := range []bool{true, false} {
		a := must(OpenAuthority(t.TempDir()))
		server, client := install(t, a, chief), install(t, a, osaka)
		config := must(server.ServerTLS("", Cache))
		config.NextProtos = []string{"h2"} // gRPC asks for it
		listener := must(tls.Listen("tcp", "127.0.0.1:0", config))
		defer listener.Close()
		go func() {
			if conn, err := listener.Accept(); err == nil {
				_, _ = io.Copy(io.Discard, conn) // until the client closes it
				conn.Close()
			}
		}()
		transport := client.transport(must(client.ClientTLS("", chief)))
		conn, _, err := transport.ClientHandshake(t.Context(), "", must(net.Dial("tcp", listener.Addr().String())))
		if err != nil {
			t.Fatal(err)
		}

		if !sameAuthority {
			a = must(OpenAuthority(t.TempDir()))
		}
		copyTo(filepath.Dir(client.Cert), must(a.Issue(osaka, time.Hour)))
		must(0, conn.SetReadDeadline(time.Now().Add(testenv.Patience)))
		if _, err := io.ReadAll(conn); errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("with the same authority (%t), the connection stays open", sameAuthority)
		}
		runtime.KeepAlive(conn)
	}
}

func TestAHalfWrittenFileLeavesTheLastCertificateInUse(t *testing.T) {
	a := must(OpenAuthority(t.TempDir()))
	node := install(t, a, osaka)
	config := must(node.ClientTLS("", chief))
	first := must(config.GetClientCertificate(nil))
	renewed := must(os.ReadFile(must(a.Issue(osaka, 2*time.Hour))))
	for _, text := range [][]byte{nil, renewed[:len(renewed)/2]} {
		must(0, os.WriteFile(node.Cert, text, 0o600))
		if got, err := config.GetClientCertificate(nil); err != nil || got != first {
			t.Errorf("with %d bytes in the file, the certificate is another: %v", len(text), err)
		}
		if _, err := node.ClientTLS("", chief); err == nil {
			t.Error("a program would start with that file")
		}
	}
	must(0, os.WriteFile(node.Cert, renewed, 0o600))
	if got := must(config.GetClientCertificate(nil)); !got.Leaf.NotAfter.After(first.Leaf.NotAfter) {
		t.Error("the whole file is not taken")
	}
}

func TestExpiriesAreLearnedFromHandshakes(t *testing.T) {
	a, stranger := must(OpenAuthority(t.TempDir())), must(OpenAuthority(t.TempDir()))
	controller := install(t, a, chief)
	connect := func(a *Authority, id Identity, life time.Duration) time.Time {
		node := Config{Cert: copyTo(t.TempDir(), must(a.Issue(id, life)))}
		_, _ = handshake(t, controller, node, chief) // some are refused
		return node.Expiries()[0].Time
	}
	expect := func(id Identity, want time.Time) {
		t.Helper()
		var got time.Time
		if peers := controller.Expiries(id)[2:]; len(peers) > 0 {
			got = peers[0].Time
		}
		if !got.Equal(want) {
			t.Errorf("%s expires at %v, want %v", id, got, want)
		}
	}

	expect(osaka, connect(a, osaka, 48*time.Hour))
	shorter := connect(a, osaka, 24*time.Hour)
	expect(osaka, shorter)
	connect(a, osaka, -time.Minute) // an old copy says nothing of the certificate in use
	expect(osaka, shorter)

	expect(tokyo, time.Time{})
	expect(tokyo, connect(a, tokyo, -time.Minute))

	forged := Identity{Cache, "nagoya"}
	own := must(loadBundle(must(stranger.Issue(forged, -time.Minute))))
	chain := []*x509.Certificate{own.Leaf}
	if _, err := controller.trust().verify(own.Leaf, chain, x509.ExtKeyUsageClientAuth); err == nil {
		t.Error("another authority's certificate is accepted")
	}
	expect(forged, time.Time{})
}
