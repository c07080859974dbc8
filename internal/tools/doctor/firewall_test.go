//go:build linux

package doctor

import (
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"huecache/internal/address"
	"huecache/internal/dataplane/xdp"
	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
	"huecache/internal/testenv"
)

// twoPorts is a host that has a route to node 2 on core, and clients on lan.
func twoPorts(t *testing.T) (host *lab.Host, core *lab.Port, o Options) {
	l := labtest.New(t)
	host, peer := labtest.Must(l.Router("host")), labtest.Must(l.Host("peer"))
	labtest.Must(l.Connect(host, "lan", peer, "far0", 0))
	core = labtest.Must(l.Connect(host, "core", peer, "far1", 0))
	o = Options{
		Interfaces: []string{"lan", "core"}, PinDir: filepath.Join(labtest.Must(l.BPFFS()), "huecache"),
		Site: address.DefaultSite, MTU: 1500, PeerPort: 8081,
	}
	if err := errors.Join(core.Route(o.Site.Pool(2)), peer.AddAddress(o.Site.Source(2))); err != nil {
		t.Fatal(err)
	}
	return host, core, o
}

func TestTheFirewallIsTried(t *testing.T) {
	testenv.Program(t, "ip6tables-nft")
	nft := func(rules string) string { return "nft -f - <<'END'\n" + rules + "\nEND" }
	chain := func(hook, rules string) string {
		return nft("table inet t { chain c { type filter hook " + hook + " priority 0\n" + rules + "\n}; }")
	}
	const ip6tables = `ip6tables-nft -P INPUT DROP
		ip6tables-nft -t raw -A PREROUTING -m rpfilter --invert -j DROP
		ip6tables-nft -A INPUT -m conntrack --ctstate ESTABLISHED -j ACCEPT`
	for name, c := range map[string]struct {
		rules      string
		localCache bool
		want       Status
	}{
		"none":                  {"true", true, OK},
		"the peer port is open": {nft(labtest.Firewall("8081")), true, OK},
		"open on a port only":   {chain("input", `iif "core" tcp dport 8081 accept; tcp dport 8081 drop`), true, Fail},
		"open to the hosts only": {
			chain("input", "ip6 saddr != 2001:db8::/32 tcp dport 8081 reject with tcp reset"), true, Fail,
		},
		"no way out":             {chain("output", "tcp dport 8081 drop"), true, Fail},
		"ip6tables, closed":      {ip6tables, true, Fail},
		"ip6tables, open":        {ip6tables + "\nip6tables-nft -A INPUT -p tcp --dport 8081 -j ACCEPT", true, OK},
		"a router with state":    {chain("forward", "ct state invalid drop"), false, Fail},
		"a router with a filter": {chain("prerouting", "fib saddr . iif oif missing drop"), false, Fail},
		"a router that excepts the site": {
			chain("forward", "ip6 saddr fd68:7565:cac4::/48 accept; ct state invalid drop"), false, OK,
		},
	} {
		t.Run(name, func(t *testing.T) {
			host, _, o := twoPorts(t)
			labtest.Shell(t, host, "%s", c.rules)
			o.LocalCache = c.localCache
			var r report
			_ = host.Do(func() error { r.firewall(o, r.links(o.Interfaces), []string{"core"}); return nil })
			expect(t, r, "firewall", "", c.want)
		})
	}
}

func TestTheFirewallsRemedyMendsIt(t *testing.T) {
	host, _, o := twoPorts(t)
	o.Interfaces, o.GuessLocalCache = []string{"core"}, true
	labtest.Nft(t, host, labtest.Firewall("22"))
	_, command, _ := strings.Cut(expect(t, examine(host, o), "firewall", "", Fail).Remedy, ": ")
	command, _, _ = strings.Cut(command, "; or")
	labtest.Shell(t, host, "%s", command)
	expect(t, examine(host, o), "firewall", "", OK)
}

func TestWhatKeepsASwitchOffAPort(t *testing.T) {
	host, core, o := twoPorts(t)
	labtest.Shell(t, host, "ip link add br0 up type bridge; sysctl -w net.ipv4.conf.all.rp_filter=1")
	pass := labtest.Must(xdp.LoadPass())
	defer pass.Close()
	if err := core.AttachXDP(pass); err != nil {
		t.Fatal(err)
	}
	o.Interfaces = append(o.Interfaces, "br0")
	findings := examine(host, o)
	expect(t, findings, "driver", "core", Fail)
	expect(t, findings, "driver", "br0", Warn)
	labtest.Shell(t, host, "%s", expect(t, findings, "rp_filter", "lan", Warn).Remedy)

	o.Mode = xdp.Native
	findings = examine(host, o)
	if driversKnown(core) {
		expect(t, findings, "driver", "br0", Fail)
		expect(t, findings, "driver", "lan", Fail)
	}
	for _, f := range findings {
		if f.Check == "rp_filter" && f.Subject == "lan" {
			t.Errorf("its remedy has left %+v", f)
		}
	}
}

// driversKnown is false before Linux 6.3.
func driversKnown(port *lab.Port) (known bool) {
	_ = port.Host.Do(func() error { known = xdp.ReadDriver(port.Link).Known; return nil })
	return known
}

func TestRoutesAreThoseOfForwardedPackets(t *testing.T) {
	host, core, o := twoPorts(t)
	via := "via " + core.Peer.LinkLocal.String() + " dev core"
	labtest.Shell(t, host, `ip route add %s %s table 100; ip -6 rule add iif lan table 100
		ip route add %s encap ip6 id 1 dst 2001:db8::6 %[2]s; ip -6 rule add fwmark 1 priority 70 table 100`,
		o.Site.Pool(3), via, o.Site.Pool(4))
	findings := examine(host, o)
	expect(t, findings, "route", "node 3", OK)
	expect(t, findings, "route", "node 4", Warn)
	expect(t, findings, "rule", "70", Warn)
	labtest.Shell(t, host, "sysctl -w net.ipv6.conf.all.forwarding=0")
	expect(t, examine(host, o), "route", "node 4", Fail)
}

func TestThePathToARunningNodeIsMeasured(t *testing.T) {
	host, core, o := twoPorts(t)
	for mtu, want := range map[int]Status{1500: OK, 1400: Warn, 1290: Fail} {
		labtest.Shell(t, core.Peer.Host, "ip link set far1 mtu %d", mtu)
		expect(t, examine(host, o), "mtu", "node 2", want)
	}
}
