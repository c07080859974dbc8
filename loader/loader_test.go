//go:build linux

package loader

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"
	"github.com/vishvananda/netlink"

	"huecache/internal/dataplane/hostnet"
	"huecache/internal/dataplane/steer"
	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
)

func TestALargeUploadCrossesATunnel(t *testing.T) {
	for _, c := range []struct {
		mode, used string
		mtu        int
	}{
		{"auto", "native", 1500}, {"generic", "generic", 1500}, {"native", "native", 1500}, {"auto", "native", 9000},
	} {
		t.Run(fmt.Sprint(c.mode, c.mtu), func(t *testing.T) {
			n := newNetwork(t, c.mtu)
			if c.mode == "auto" && !n.describesDrivers() {
				c.used = "generic"
			}
			first, second := n.open(n.first, Config{Mode: c.mode}), n.open(n.second, Config{Mode: c.mode})
			n.program(first, 1, c.mtu)
			n.program(second, 2, c.mtu)
			n.exchange(n.dial(n.client), 2<<20)
			if first.Mode() != c.used || packets(first, steer.TooBig) == 0 ||
				packets(second, steer.Arrival) < uint64(2<<20/c.mtu) {
				t.Errorf("%s mode, %d too big, %d arrived",
					first.Mode(), packets(first, steer.TooBig), packets(second, steer.Arrival))
			}
			if problems, err := testutil.CollectAndLint(first.Collector()); err != nil || len(problems) > 0 {
				t.Errorf("metrics: %v %v", err, problems)
			}
		})
	}
}

func TestARestartLosesNoPacket(t *testing.T) {
	n := newNetwork(t, 1500)
	first, second := n.open(n.first, Config{}), n.open(n.second, Config{})
	n.program(first, 1, 1500)
	n.program(second, 2, 1500)

	// One datagram is under way at a time, so no queue overflows and none is resent.
	var server net.PacketConn
	n.check(n.cache.Do(func() (err error) {
		server, err = net.ListenPacket("udp", "[::]:80")
		return err
	}))
	defer server.Close()
	sender := labtest.Must(n.client.DialContext(t.Context(), "udp", content.String()))
	defer sender.Close()
	var stop atomic.Bool
	result := make(chan error)
	go func() {
		var err error
		for buffer := make([]byte, 1); err == nil && !stop.Load(); time.Sleep(50 * time.Microsecond) {
			_ = server.SetReadDeadline(time.Now().Add(20 * time.Second))
			_, err = sender.Write(buffer)
			if err == nil {
				_, _, err = server.ReadFrom(buffer)
			}
		}
		result <- err
	}()
	for _, entries := range []int{1024, 4096, 2048} {
		before := packets(first, steer.Pinned)
		first.Close()
		first = n.open(n.first, Config{ContentEntries: entries})
		n.eventually("packets go on", func() bool { return packets(first, steer.Pinned) > before+10 })
	}
	stop.Store(true)
	n.check(<-result)
	if decided := packets(first, steer.Content); decided != 1 {
		t.Errorf("one flow was decided %d times", decided)
	}

	first.Close()
	n.check(n.first.Do(func() error { return Detach(filepath.Join(n.bpffs, "first")) }))
	if port := labtest.Must(n.first.Netlink.LinkByName("core")); port.Attrs().Xdp.Attached {
		t.Error("the program is still attached")
	}
	if _, err := os.Stat(filepath.Join(n.bpffs, "first")); err == nil {
		t.Error("the pin directory is still there")
	}
}

func TestNextHopsFollowTheKernel(t *testing.T) {
	n := newNetwork(t, 1500)
	// The spare link has no static neighbour, so the switch must have it resolved.
	spare := n.connect(n.first, "spare", n.router, "spare", 1500)
	n.check(n.first.Netlink.NeighDel(&netlink.Neigh{LinkIndex: spare.Index(), IP: spare.Peer.LinkLocal.AsSlice()}))
	first := n.open(n.first, Config{Interfaces: []string{"access", "core", "spare"}})
	n.program(first, 1, 1500)
	n.program(n.open(n.second, Config{}), 2, 1500)
	c := n.dial(n.client)
	n.exchange(c, 1000)

	n.check(n.uplink.SetUp(false), spare.Route(site.Pool(2)), spare.Peer.Route(clientAddr))
	n.eventually("XDP uses the spare link", func() bool {
		before := packets(first, steer.NoRoute)
		n.exchange(c, 1000)
		return packets(first, steer.NoRoute) == before
	})
	if sent := labtest.Must(spare.SentBytes()); sent < 1000 {
		t.Errorf("the spare link carried %d bytes", sent)
	}
}

func TestOneHostIsBothSwitchAndCache(t *testing.T) {
	for _, mtu := range []int{1500, 9000} {
		t.Run(fmt.Sprint(mtu), func(t *testing.T) { testLocalCache(t, mtu) })
	}
}

func testLocalCache(t *testing.T, mtu int) {
	n := newNetwork(t, mtu)
	local := Config{Interfaces: []string{"core"}, LocalCache: true}
	firstAddr, secondAddr := netip.MustParsePrefix("2001:db8:1::1/128"), netip.MustParsePrefix("2001:db8:2::1/128")
	n.check(n.server.SetUp(false), n.first.AddAddress(firstAddr.Addr()), n.second.AddAddress(secondAddr.Addr()),
		n.uplink.Peer.Route(firstAddr))
	first, second := n.open(n.first, local), n.open(n.second, local)
	n.program(first, 1, mtu)
	n.program(second, 2, mtu)
	n.echo(n.second)
	n.exchange(n.dial(n.first), 200_000)
	n.exchange(n.dial(n.second), 200_000)
	if packets(first, steer.Content) == 0 || packets(second, steer.Content) == 0 ||
		packets(second, steer.Arrival) == 0 {
		t.Errorf("the hosts' own packets were not steered: %+v", labtest.Must(second.datapath.Counters()))
	}

	second.Close()
	n.open(n.second, local).Close()
	n.exchange(n.dial(n.first), 1000)
	n.check(n.second.Do(func() error { return Detach(filepath.Join(n.bpffs, "second")) }))
	if _, err := n.second.Netlink.LinkByName(hostnet.HairpinCache); err == nil {
		t.Error("the veth is still there")
	}
	if rules := labtest.Must(n.second.Netlink.RuleList(netlink.FAMILY_V6)); len(rules) != 2 {
		t.Errorf("rules are left: %v", rules)
	}
}

func TestModesAndTheirErrors(t *testing.T) {
	n := newNetwork(t, 1500)
	n.check(n.first.Netlink.LinkAdd(&netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br0"}}))
	withBridge := []string{"core", "br0"}
	for _, c := range []struct {
		host   *lab.Host
		config Config
		want   string
	}{
		{n.first, Config{Interfaces: []string{"eth9"}}, `interface "eth9"`},
		{n.first, Config{Interfaces: []string{"lo"}}, "not Ethernet"},
		{n.first, Config{Mode: "fast"}, "not auto, native or generic"},
		{n.first, Config{Interfaces: withBridge, Mode: "native"}, "--mode generic"},
		{n.router, Config{Interfaces: []string{"left"}}, "another XDP program"},
	} {
		if _, err := n.tryOpen(c.host, c.config); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v: got %v, want %q", c.config, err, c.want)
		}
	}
	s := n.open(n.first, Config{Interfaces: withBridge})
	s.Close()
	if s.Mode() != "generic" {
		t.Errorf("a bridge has no native XDP, yet the mode is %s", s.Mode())
	}
	n.open(n.first, Config{Mode: "native"})
	if labtest.Must(n.first.Netlink.LinkByName("br0")).Attrs().Xdp.Attached {
		t.Error("an interface that is no longer named keeps its program")
	}
}
