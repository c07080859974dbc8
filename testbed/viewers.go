//go:build linux

package testbed

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"huecache/cache"
	"huecache/controlplane"
	"huecache/internal/inputs/workload"
	"huecache/internal/lab"
	"huecache/internal/measure/rig"
	"huecache/solver"
)

// DefaultViewers is the workload of a Config without a trace, a workload or a strategy.
const DefaultViewers = "titles:contents=120,span=16s"

const (
	// mostViewers watch at once. On a slow machine the replay stretches.
	mostViewers = 32
	// viewerPlans are made during a replay, each from the requests before it.
	viewerPlans = 8
	// longestSilence is how long a node may be silent. None dies in this replay, but all share one machine.
	longestSilence = 10 * time.Second
	// titleGroup makes the segments of a title one content.
	titleGroup = `/title\d+-`
	// nodeField tells a viewer which node has taken its connection.
	nodeField = "Testbed-Node"
)

// audience is the viewers of a workload of titles, with a host for them behind each node.
type audience struct {
	*network
	spec  workload.Spec
	views []workload.View
	hosts []*lab.Host // by node
}

// compareViewers replays viewers of titles that no plan has seen, three times from empty caches: through
// independent caches, and then straight to content addresses, under the strategy and under color.
func compareViewers(ctx context.Context, c *Config, spec workload.Spec) (*Result, error) {
	a, err := newAudience(ctx, c, spec)
	if err != nil {
		return nil, err
	}
	alone, err := a.watchAlone(ctx)
	if err != nil {
		a.close()
		return nil, err
	}
	r, err := a.watchDirect(ctx)
	a.close()
	if err != nil {
		return nil, err
	}
	r.Independent = &alone
	if c.Strategy == solver.Color {
		return r, nil
	}
	colored := *c
	colored.Strategy = solver.Color
	a, err = newAudience(ctx, &colored, spec)
	if err != nil {
		return nil, err
	}
	defer a.close()
	color, err := a.watchDirect(ctx)
	if err != nil {
		return nil, err
	}
	r.Color = &color.Counts
	return r, nil
}

// newAudience builds a network, and starts neither its caches nor its controller.
func newAudience(ctx context.Context, c *Config, spec workload.Spec) (*audience, error) {
	a := &audience{spec: spec, views: firstViews(spec.Views(len(c.Topology.Nodes), 1), c.Requests)}
	_, err := newNetwork(ctx, c, setup{
		capacity: c.capacityFor(float64(spec.Size) * float64(spec.Segments*spec.Contents)),
		wire:     a.wire, cache: listenForViewers,
		controller: func(c *controlplane.Config) {
			c.Keys.Groups, c.Health.Timeout = []string{titleGroup}, longestSilence
			for i := range c.Nodes {
				c.Nodes[i].Subscribers = rig.HostPrefixes(viewerAddr(a.nodes[i]))
			}
		},
	})
	return a, err
}

// firstViews cuts views short after so many requests, unless that is 0.
func firstViews(views []workload.View, requests int) []workload.View {
	for i := range views {
		if requests > 0 && views[i].Segments >= requests {
			views[i].Segments = requests
			return views[:i+1]
		}
		requests -= views[i].Segments
	}
	return views
}

func viewerAddr(at *node) netip.Addr { return hostAddr(at.id, 2) }

func (a *audience) wire(n *network) error {
	a.network = n
	for _, at := range n.nodes {
		eth0, err := n.attach(at, fmt.Sprintf("v%d", at.id), viewerAddr(at))
		if err != nil {
			return err
		}
		a.hosts = append(a.hosts, eth0.Host)
	}
	return nil
}

func listenForViewers(at *node, c *cache.Config) {
	c.DirectZone = string(directZone)
	c.DirectListen = "[::]:80"
	c.PeerTimeout = longestSilence
	c.Hooks.WrapDirect = func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set(nodeField, strconv.Itoa(int(at.id)))
			next.ServeHTTP(w, r)
		})
	}
}

// watchAlone sends each viewer to its own node, which has no controller.
func (a *audience) watchAlone(ctx context.Context) (Counts, error) {
	if err := a.startCaches(); err != nil {
		return Counts{}, err
	}
	var t viewTally
	watch := func(v workload.View) { a.watchProxied(ctx, v, &t) }
	if err := a.play(ctx, "viewers, independent", watch, nil); err != nil {
		return Counts{}, err
	}
	for _, at := range a.nodes {
		at.killCache()
	}
	counts, err := a.counts(&t.tally)
	t.addTo(&counts)
	return counts, err
}

// watchDirect starts the controller and empty caches, and sends each viewer to its title's content address.
func (a *audience) watchDirect(ctx context.Context) (*Result, error) {
	if err := a.cooperate(ctx); err != nil {
		return nil, err
	}
	switches, err := a.readSwitches(ctx)
	if err != nil {
		return nil, err
	}
	var t viewTally
	r, err := a.measure(ctx, &t.tally, func() error {
		watch := func(v workload.View) { a.watchSteered(ctx, v, switches[v.Node], &t) }
		return a.play(ctx, "viewers, "+string(a.Strategy), watch, func() error {
			return cmp.Or(a.replan(ctx), switches.refresh(ctx))
		})
	})
	if err != nil {
		return nil, err
	}
	t.addTo(&r.Counts)
	r.Direct = true
	if titles := a.controller.Status().Titles; titles != nil {
		r.Figures["writes_for_titles"] = float64(titles.Writes)
	}
	return r, nil
}

// play starts each view at its time. If plan is set, it is called now and then while the views go on.
func (a *audience) play(ctx context.Context, step string, watch func(workload.View), plan func() error) error {
	var viewers, plans errgroup.Group
	viewers.SetLimit(mostViewers)
	plans.SetLimit(1)
	start := time.Now()
	period := a.spec.Span / viewerPlans
	due := period
	for i, v := range a.views {
		select {
		case <-time.After(time.Until(start.Add(v.Time))):
		case <-ctx.Done():
		}
		if ctx.Err() != nil {
			break
		}
		if plan != nil && v.Time >= due && plans.TryGo(plan) {
			due = v.Time + period
		}
		a.Progress(step, i, len(a.views))
		viewers.Go(func() error {
			watch(v)
			return nil
		})
	}
	return cmp.Or(viewers.Wait(), plans.Wait(), ctx.Err())
}
