//go:build linux

package loader

import (
	"fmt"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"huecache/internal/dataplane/xdp"
	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
	"huecache/internal/testenv"
)

// programs describes what runs on a host's interfaces.
func programs(h *lab.Host) (text string) {
	for _, link := range labtest.Must(h.Netlink.LinkList()) {
		a := link.Attrs()
		text += fmt.Sprintf("%s, MTU %d: %+v\n", a.Name, a.MTU, a.Xdp)
	}
	return text
}

// addShortOfQueues gives the first switch a veth on which native XDP fails with ENOSPC.
func (n *network) addShortOfQueues() {
	labtest.Shell(n, n.first,
		`ip link add few numtxqueues 1 numrxqueues 1 type veth peer name many numtxqueues 4 numrxqueues 4
		ip link set few up; ip link set many up; ethtool -K many gro on`)
}

func TestARestartThatFailsChangesNothing(t *testing.T) {
	n := newNetwork(t, 1500)
	n.addShortOfQueues()
	n.check(n.first.Netlink.LinkAdd(&netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br0", MTU: 9000}}))
	n.connect(n.router, "taken", n.first, "taken", 1500)
	// The kernel refuses a program on "under" only when it is asked, after others are attached.
	n.connect(n.first, "under", n.router, "under", 1500)
	labtest.Shell(t, n.first, "ip link add over type bridge; ip link set under master over")
	pass := labtest.Must(xdp.LoadPass())
	defer pass.Close()
	n.check(n.first.Do(func() error {
		return netlink.LinkSetXdpFdWithFlags(labtest.Must(netlink.LinkByName("over")), pass.FD(),
			unix.XDP_FLAGS_SKB_MODE)
	}))
	n.program(n.open(n.second, Config{}), 2, 1500)
	for _, running := range []Config{
		{Mode: "generic", Interfaces: []string{"access", "core", "few"}},
		{Mode: "native", LocalCache: true},
	} {
		s := n.open(n.first, running)
		n.check(s.datapath.Clear())
		n.program(s, 1, 1500)
		s.Close()
		before := programs(n.first)
		for _, c := range []struct {
			config Config
			want   string
		}{
			{Config{Mode: "native", Interfaces: []string{"access", "core", "few"}}, "too few queues"},
			{Config{Mode: "native", Interfaces: []string{"core", "few"}, LocalCache: true}, "use --mode generic"},
			{Config{Mode: "native", Interfaces: []string{"br0"}, LocalCache: true, ContentEntries: 4096}, "br0"},
			{Config{Interfaces: []string{"access", "core", "taken"}}, `another XDP program ("pass"`},
			{Config{Interfaces: []string{"core", "few", "under"}}, "on a device above"},
			{Config{Interfaces: []string{"access", "gone"}}, `interface "gone"`},
		} {
			if _, err := n.tryOpen(n.first, c.config); err == nil || !strings.Contains(err.Error(), c.want) {
				t.Errorf("%+v: got %v, want %q", c.config, err, c.want)
			}
			if after := programs(n.first); after != before {
				t.Fatalf("%+v has changed\n%sto\n%s", c.config, before, after)
			}
		}
		n.exchange(n.dial(n.client), 1000)
	}
}

func TestAutoFallsBackToGeneric(t *testing.T) {
	for name, harm := range map[string]func(n *network) []string{
		"too few queues": func(n *network) []string {
			n.addShortOfQueues()
			return []string{"access", "core", "few"}
		},
		"no transmit side": func(n *network) []string {
			n.cannotTransmitUplink()
			return nil
		},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNetwork(t, 1500)
			first := n.open(n.first, Config{Interfaces: harm(n)})
			n.program(first, 1, 1500)
			n.program(n.open(n.second, Config{}), 2, 1500)
			n.exchange(n.dial(n.client), 10_000)
			if first.Mode() != "generic" {
				t.Errorf("the mode is %s", first.Mode())
			}
		})
	}
}

// cannotTransmitUplink replaces the first switch's uplink by a veth whose peer takes no redirected frames.
func (n *network) cannotTransmitUplink() {
	n.check(n.first.Netlink.LinkDel(n.uplink.Link))
	n.uplink = labtest.Must(n.lab.Connect(n.first, "core", n.router, "left", 1500))
	n.check(n.uplink.Route(site.Pool(2)), n.uplink.Peer.Route(clientAddr, site.Pool(1)))
}

// describesDrivers is false before Linux 6.3.
func (n *network) describesDrivers() (known bool) {
	n.check(n.first.Do(func() error { known = xdp.ReadDriver(n.access.Link).Known; return nil }))
	return known
}

func TestNativeModeLeavesAPortThatCannotTransmitToTheKernel(t *testing.T) {
	n := newNetwork(t, 1500)
	if !n.describesDrivers() {
		testenv.Skip(t, "before Linux 6.3 the kernel does not say what a driver can do")
	}
	n.cannotTransmitUplink()
	first := n.open(n.first, Config{Mode: "native"})
	n.program(first, 1, 1500)
	n.program(n.open(n.second, Config{}), 2, 1500)
	n.exchange(n.dial(n.client), 10_000)
	n.check(n.uplink.Peer.SetGRO(true))
	first.follower.settle()
	if pools := first.follower.last.Load().pools; pools[byXDP] != 1 {
		t.Errorf("the port transmits now, but the pools' ways are %v", pools)
	}
}
