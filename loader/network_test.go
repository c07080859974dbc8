//go:build linux

package loader

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"path/filepath"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/dataplane/hostnet"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/xdp"
	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
	"huecache/internal/testenv"
)

var site = address.DefaultSite

// network is client - switch 1 - router - switch 2 - cache.
type network struct {
	testing.TB
	lab                              *lab.Lab
	bpffs                            string
	client, first, router, second    *lab.Host
	cache                            *lab.Host
	access, uplink, downlink, server *lab.Port // the switches' ends
}

const placed address.Hash = 0xc0ffee

var (
	clientAddr = netip.MustParsePrefix("2001:db8:c::1/128")
	content    = netip.AddrPortFrom(site.Addr(address.Content{Hash: placed}), 80)
)

func (n *network) check(errs ...error) {
	n.Helper()
	if err := errors.Join(errs...); err != nil {
		n.Fatal(err)
	}
}

func newNetwork(t testing.TB, mtu int) *network {
	l := labtest.New(t)
	n := &network{TB: t, lab: l, bpffs: labtest.Must(l.BPFFS()), client: labtest.Must(l.Host("client")),
		cache: labtest.Must(l.Host("cache"))}
	n.first, n.router, n.second = labtest.Must(l.Router("first")), labtest.Must(l.Router("router")),
		labtest.Must(l.Router("second"))
	n.access, n.uplink = n.connect(n.first, "access", n.client, "eth0", mtu), n.connect(n.first, "core", n.router,
		"left", mtu)
	n.downlink, n.server = n.connect(n.second, "core", n.router, "right", mtu), n.connect(n.second, "access", n.cache,
		"eth0", mtu)
	n.check(n.client.AddAddress(clientAddr.Addr()), n.access.Peer.Route(lab.Default6),
		n.server.Peer.Route(lab.Default6),
		n.access.Route(clientAddr), n.uplink.Peer.Route(clientAddr, site.Pool(1)), n.downlink.Route(lab.Default6),
		n.uplink.Route(site.Pool(2)), n.downlink.Peer.Route(site.Pool(2)), n.server.Route(site.Pool(2)),
		n.cache.Do(func() error { return hostnet.ServeSite(site, "eth0") }))
	n.echo(n.cache)
	return n
}

// connect returns a switch's end of a link to a host without one.
func (n *network) connect(a *lab.Host, nameA string, b *lab.Host, nameB string, mtu int) *lab.Port {
	port, pass := labtest.Must(n.lab.Connect(a, nameA, b, nameB, mtu)), labtest.Must(xdp.LoadPass())
	defer pass.Close()
	n.check(port.Peer.AttachXDP(pass))
	return port
}

func (n *network) echo(h *lab.Host) {
	listener := labtest.Must(h.Listen("tcp", "[::]:80"))
	n.lab.Defer(func() { listener.Close() })
	go func() {
		for {
			c, err := listener.Accept()
			if err != nil {
				return
			}
			go func() {
				defer c.Close()
				_, _ = io.Copy(c, c)
			}()
		}
	}()
}

func (n *network) tryOpen(h *lab.Host, c Config) (s *Switch, err error) {
	c.PinDir, c.Flows = filepath.Join(n.bpffs, h.Name), 1024
	if c.Interfaces == nil {
		c.Interfaces = []string{"access", "core"}
	}
	c.ContentEntries = max(c.ContentEntries, 1024)
	err = h.Do(func() (err error) {
		s, err = Open(c)
		return err
	})
	if err == nil {
		n.lab.Defer(s.Close)
	}
	return s, err
}

func (n *network) open(h *lab.Host, c Config) *Switch {
	n.Helper()
	s, err := n.tryOpen(h, c)
	n.check(err)
	return s
}

// program sends the placed content to node 2.
func (n *network) program(s *Switch, self address.Node, mtu int) {
	tables := steer.Tables{Site: site, Self: self, MTU: uint16(mtu), Nodes: map[address.Node]bool{1: true, 2: true},
		Content: []steer.ContentEntry{steer.NewContentEntry(placed, 2)}}
	var updates []steer.Update
	for e := range tables.Entries() {
		updates = append(updates, steer.Update{Entry: e})
	}
	n.check(settled{s.datapath, s.follower}.Write(updates)...)
}

func (n *network) dial(from *lab.Host) net.Conn {
	n.Helper()
	ctx, cancel := context.WithTimeout(n.Context(), 30*time.Second)
	defer cancel()
	c, err := from.DialContext(ctx, "tcp", content.String())
	n.check(err)
	n.Cleanup(func() { c.Close() })
	return c
}

// exchange sends bytes to the echo server, and expects them back.
func (n *network) exchange(c net.Conn, size int) {
	n.Helper()
	sent, got := bytes.Repeat([]byte("0123456789abcdefg"), size/17+1), new(bytes.Buffer)
	n.check(c.SetDeadline(time.Now().Add(time.Minute)))
	go func() { _, _ = c.Write(sent) }()
	if _, err := io.CopyN(got, c, int64(len(sent))); err != nil || !bytes.Equal(got.Bytes(), sent) {
		n.Fatalf("%d of %d bytes came back: %v", got.Len(), len(sent), err)
	}
}

func packets(s *Switch, c steer.Counter) uint64 {
	return labtest.Must(s.datapath.Counters())[c].Packets
}

func (n *network) eventually(what string, done func() bool) {
	n.Helper()
	testenv.Eventually(n.TB, what, done)
}
