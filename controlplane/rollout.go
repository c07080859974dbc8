package controlplane

import (
	"context"
	"runtime"
	"sync"
	"sync/atomic"

	"huecache/internal/control/compile"
	"huecache/solver"
)

// rollout publishes views, and keeps every switch and cache on the latest.
type rollout struct {
	*term
	peerKey []byte // signs purges between nodes
	// cpu admits as many compilations as there are cores, so that a rollout to
	// many switches does not starve the health checks.
	cpu chan struct{}

	locator *locator

	mu    sync.Mutex
	view  *view
	links map[string]*link

	missReports, missInstalls, writes, titleWrites, assignmentBytes atomic.Int64
}

// view is what every switch and cache should have. Once published it never changes.
type view struct {
	*network
	*compile.Compiler
	placement *placement
	states    map[string]nodeState // by node
	sites     siteAddresses
	version   uint64
	// outdated closes when the next view is published.
	outdated chan struct{}
}

func newRollout(t *term, saved roster) *rollout {
	r := &rollout{
		term: t, peerKey: saved.PeerKey, cpu: make(chan struct{}, runtime.GOMAXPROCS(0)),
		view: &view{sites: saved.Sites, outdated: make(chan struct{})}, links: map[string]*link{},
	}
	r.locator = newLocator(r.current)
	return r
}

func (r *rollout) current() *view {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.view
}

// publish replaces the view by a changed copy.
func (r *rollout) publish(change func(next *view)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	v := new(*r.view)
	change(v)
	v.Compiler = v.With(v.settings())
	v.version++
	v.outdated = make(chan struct{})
	close(r.view.outdated)
	r.view = v
	r.connect(v.network)
}

func (v *view) settings() compile.Settings {
	n := v.network
	s := compile.Settings{
		Site: n.Site, MTU: n.MTU, PeerPort: n.PeerPort, Rules: n.rules, DSCP: n.dscp, Clients: n.Intercept.Clients,
		Servers: v.servers(), Redirects: v.placement.redirects(), Nodes: make([]compile.Node, len(n.nodes)),
	}
	s.Homes = n.Plan.Strategy == solver.Auto
	s.OriginDelay = n.missDelay
	s.WholePlan = !v.planSettings().PlansHotSet() || !v.placement.Made.IsZero() && !v.placement.HotSet
	// A partition's hit reports no miss, so the hot set's entries cannot wait for one.
	if n.Relocation.Method != byEntries {
		s.Install = compile.InstallNone
	} else if n.Plan.Entries == "demanded" && s.WholePlan {
		s.Install = compile.InstallDemanded
	}
	for i, node := range n.nodes {
		s.Nodes[i].State = compile.Absent
		if node != nil {
			m := v.states[node.Name]
			s.Nodes[i] = compile.Node{
				ID: node.ID, State: m.State, Routes: n.routes[i], Clients: node.Subscribers,
				Capacity: m.Capacity, Abilities: m.Abilities, Unproven: m.Unproven, NoSwitch: m.NoSwitch,
			}
			s.OffSite = s.OffSite || v.offSite(node.Name)
		}
	}
	return s
}

// connect gives each switch of a configuration a link, and ends the others.
func (r *rollout) connect(n *network) {
	for name, k := range r.links {
		if i, ok := n.place(name); !ok || endpointOf(n.nodes[i]) != k.endpoint {
			k.stop()
			delete(r.links, name)
		}
	}
	for i, node := range n.Nodes {
		if r.links[node.Name] == nil && node.hasSwitch() {
			ctx, stop := context.WithCancel(r.ctx)
			k := &link{rollout: r, name: node.Name, endpoint: endpointOf(&n.Nodes[i]), stop: stop}
			r.links[node.Name] = k
			r.workers.Go(func() { k.run(ctx) })
		}
	}
}

// progress returns how far a node's switch has come.
func (r *rollout) progress(node string) switchProgress {
	r.mu.Lock()
	defer r.mu.Unlock()
	if k := r.links[node]; k != nil {
		return k.switchProgress
	}
	return switchProgress{none: true}
}

// compute runs f when a core is free.
func (r *rollout) compute(ctx context.Context, f func()) error {
	select {
	case r.cpu <- struct{}{}:
		defer func() { <-r.cpu }()
		f()
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
