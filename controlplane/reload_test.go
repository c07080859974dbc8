package controlplane

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/solver"
)

func (r *rig) reload(change func(*Config)) {
	r.Helper()
	r.config.Nodes, r.config.Links = slices.Clone(r.config.Nodes), slices.Clone(r.config.Links)
	change(&r.config)
	r.must(r.Reload(r.config))
	r.startNodes()
	r.wait()
}

func TestANodeJoinsDrainsAndLeaves(t *testing.T) {
	t.Parallel()
	for _, strategy := range []solver.Strategy{solver.HA, solver.Color} {
		r := newRig(t, 2, 2)
		r.config.Plan.Strategy = strategy
		r.start().seedZipf(20)
		r.replan()
		serves := func(id int) bool {
			for i := range 20 {
				if int(r.route(2, i).Node) == id {
					return true
				}
			}
			return false
		}
		held := r.route(2, 1)

		r.reload(func(*Config) { r.addNode(2) })
		if r.route(2, 1) != held || !r.alive(1, 3) || serves(3) {
			t.Errorf("%s: joining changed the placement, or the node is unknown", strategy)
		}
		r.replan()
		if !serves(3) {
			t.Errorf("%s: the new node got nothing", strategy)
		}

		r.reload(func(c *Config) { c.Nodes[0].Drain = true })
		if serves(1) || !r.alive(2, 1) {
			t.Errorf("%s: a draining node must keep its pins and get no new flow", strategy)
		}

		// Every other node's index changes with this.
		before := r.route(2, 2)
		r.reload(func(c *Config) { c.Nodes, c.Links = c.Nodes[1:], c.Links[1:] })
		if _, known := r.switches[2].tables().Nodes[1]; known || r.route(2, 2).Node != before.Node {
			t.Errorf("%s: after it left, %+v became %+v", strategy, before, r.route(2, 2))
		}
		r.until("the cache that left stops cooperating", func() bool {
			return r.caches[1].current().Site == address.Site{}
		})
		r.replan()
	}
}

func TestAChangeOfSettingsIsPlannedAtOnce(t *testing.T) {
	t.Parallel()
	r := newRig(t, 3, 2)
	r.config.Plan.Manual = false
	r.start().seedZipf(20)
	r.replan()
	r.reload(func(c *Config) { c.Plan.Strategy = solver.Color })
	r.until("the switches steer by color alone", func() bool {
		return r.route(1, 0).Stage == steer.Color && len(r.switches[1].tables().Content) == 0
	})
}

func TestAReloadIsCheckedFirstAndDropsNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 2).start()
	r.seedZipf(10)
	r.replan()
	work := r.work()
	for want, change := range map[string]func(*Config){
		"nodes[1].id": func(c *Config) { c.Nodes[1].ID = 1 },
		"restart":     func(c *Config) { c.Listen = "127.0.0.1:1" },
	} {
		bad := r.config
		bad.Nodes = slices.Clone(bad.Nodes)
		change(&bad)
		if err := r.Reload(bad); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	r.reload(func(c *Config) { c.FlashCrowd.Requests++ })
	if s := r.Status(); r.work() != work || s.Control.Placed+s.Control.Unplaced != 10 {
		t.Errorf("%d operations; %+v", r.work()-work, s.Control)
	}
}

func TestNewKeyRulesMergeTheDemand(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 2).start()
	r.must(r.Seed(r.ctx, []Demand{{"n1", "http://o/v/1/a.ts", 5, 3}, {"n2", "http://o/v/1/b.ts", 5, 4}}))
	r.reload(func(c *Config) {
		c.Keys.Groups = []string{`/v/[^/]+/`}
		c.Classes = []Class{{Class: 2, Match: []string{"/v/"}, DSCP: new(uint8(34))}}
	})
	if hot := r.Status().Hottest; len(hot) != 1 || hot[0].Key != "http://o/v/1/" || hot[0].Requests != 7 {
		t.Errorf("%+v", hot)
	}
	if rules := r.caches[1].current().Rules; len(rules.Groups) != 1 || len(rules.Classes) != 1 ||
		r.switches[2].tables().DSCP[2] != 34 {
		t.Errorf("rules %+v, tables %+v", rules, r.switches[2].tables())
	}
}

func TestWholeSitesGoToOneCacheByTheirResolvedAddresses(t *testing.T) {
	t.Parallel()
	r := newRig(t, 3, 2)
	prefix := func(s string) netip.Prefix { return steer.Mapped(netip.MustParsePrefix(s)) }
	var answer atomic.Pointer[string]
	answer.Store(new("192.0.2.1"))
	r.options.Resolve = func(_ context.Context, host string) ([]netip.Addr, error) {
		if host == "any.test" {
			return []netip.Addr{netip.MustParseAddr("2001:db8::9")}, nil
		}
		a, err := netip.ParseAddr(*answer.Load())
		if err != nil {
			return nil, errors.New("no such host")
		}
		return []netip.Addr{a}, nil
	}
	r.config.State = t.TempDir() + "/state"
	r.config.Intercept = Intercept{
		Clients: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")},
		Servers: []netip.Prefix{netip.MustParsePrefix("198.51.100.0/24")},
		Sites:   []Website{{"video.test", "n3"}, {Host: "any.test"}}, Resolve: shortest,
	}
	r.start()
	r.until("the site is known", func() bool { return len(r.switches[1].tables().Servers) == 3 })
	answer.Store(new("192.0.2.2"))
	r.until("the site has both addresses", func() bool { return len(r.switches[1].tables().Servers) == 4 })
	r.wait()
	chosen := r.switches[1].tables().Servers[prefix("2001:db8::9/128")]
	for id := 1; id <= 3; id++ {
		want := map[netip.Prefix]address.Node{
			prefix("198.51.100.0/24"): address.Node(id), prefix("192.0.2.1/32"): 3,
			prefix("192.0.2.2/32"): 3, prefix("2001:db8::9/128"): chosen,
		}
		if tables := r.switches[id].tables(); !maps.Equal(tables.Servers, want) ||
			tables.Clients[0] != prefix("10.0.0.0/8") || len(r.caches[id].current().Intercept) != 4 {
			t.Errorf("switch %d has %v and %v", id, tables.Clients, tables.Servers)
		}
	}
	answer.Store(new("fails"))
	work := r.work()
	r.stop()
	r.start()
	if r.work() != work {
		t.Errorf("a restart without a name server cost %d operations", r.work()-work)
	}
}
