//go:build linux

package loader

import (
	"cmp"
	"errors"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"

	"huecache/internal/address"
	"huecache/internal/dataplane/hostnet"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/xdp"
)

// refresh keeps neighbours fresh, since the kernel never sees XDP use them.
const refresh = 5 * time.Second

// follower keeps the pipeline in line with the host: attached to its interfaces,
// with the kernel's next hop for each node's pool, and joined to the local cache.
type follower struct {
	config   Config
	datapath *xdp.Datapath
	paths    *pathMTU // nil unless it is measured
	last     atomic.Pointer[state]

	wake     chan struct{}
	requests chan chan struct{}
	quit     chan struct{}
	done     chan struct{}

	// The rest belongs to the follower's thread.
	ports    []netlink.Link // the named interfaces, as last seen
	hairpin  netlink.Link   // the switch's end, with a local cache
	mode     xdp.Mode
	filtered bool // every port has the tc filter of generic mode
	// attachErr is the result of the last attempt to attach again.
	attachErr   error
	attachTried time.Time
	problems    map[address.Node]string
	showingTags map[int]bool // by interface
}

// state is the result of one update.
type state struct {
	mode  xdp.Mode
	mtu   int // of the tunnels
	pools [numForwarders]int
	fault error
}

func newFollower(c Config) *follower {
	f := &follower{
		config: c, wake: make(chan struct{}, 1), showingTags: map[int]bool{},
		requests: make(chan chan struct{}), quit: make(chan struct{}), done: make(chan struct{}),
	}
	f.last.Store(new(state))
	return f
}

func (f *follower) poke() {
	select {
	case f.wake <- struct{}{}:
	default:
	}
}

// start attaches the pipeline, as the last of its steps that can fail.
func (f *follower) start(ports []netlink.Link) error {
	runtime.LockOSThread()
	ns, err := netns.Get()
	runtime.UnlockOSThread()
	if err != nil {
		return err
	}
	started := make(chan error)
	go func() {
		defer close(f.done)
		defer ns.Close()
		if err := f.follow(ns, ports, started); err != nil {
			started <- err
		}
	}()
	return <-started
}

// follow returns an error, or else reports that it has started and runs until stop.
func (f *follower) follow(ns netns.NsHandle, ports []netlink.Link, started chan error) error {
	leave, err := enter(ns)
	if err != nil {
		return err
	}
	defer leave()
	stopWatching, err := hostnet.Watch(f.poke)
	if err != nil {
		return err
	}
	defer stopWatching()
	if err := f.attach(ports); err != nil {
		return err
	}
	if f.config.ProbeMTU {
		f.paths, err = startPathMTU(f.poke)
		if err != nil {
			f.config.Logger.Warn("the paths' MTU will not be measured", "error", err)
		} else {
			defer f.paths.stop()
		}
	}
	f.update()
	close(started)
	f.run()
	return nil
}

// enter keeps this goroutine in a namespace. A daemon is there already, and so
// needs no CAP_SYS_ADMIN.
func enter(ns netns.NsHandle) (leave func(), err error) {
	runtime.LockOSThread()
	home, err := netns.Get()
	if err != nil {
		return nil, err
	}
	return func() {
		if home.Equal(ns) || netns.Set(home) == nil {
			runtime.UnlockOSThread()
		}
		home.Close()
	}, setIfOther(home, ns)
}

func setIfOther(home, ns netns.NsHandle) error {
	if home.Equal(ns) {
		return nil
	}
	return netns.Set(ns)
}

func (f *follower) run() {
	ticker := time.NewTicker(refresh)
	defer ticker.Stop()
	for {
		select {
		case <-f.quit:
			return
		case reply := <-f.requests:
			f.update()
			close(reply)
		case <-f.wake:
			f.update()
			time.Sleep(hostnet.Calm)
		case <-ticker.C:
			f.update()
		}
	}
}

// settle returns once the next hops reflect the present tables.
func (f *follower) settle() {
	reply := make(chan struct{})
	select {
	case f.requests <- reply:
		<-reply
	case <-f.done:
	}
}

func (f *follower) stop() {
	select {
	case <-f.done:
	case f.quit <- struct{}{}:
		<-f.done
	}
}

func (f *follower) update() {
	before := f.last.Load()
	now := &state{mtu: before.mtu, pools: before.pools}
	now.fault = f.followPorts()
	if site, ok := f.datapath.Get(steer.Key{Table: steer.SiteTable}); ok {
		now.fault = errors.Join(now.fault, f.followRoutes(site, now))
	}
	now.mode = f.mode
	switch log := f.config.Logger; {
	case now.fault != nil && (before.fault == nil || before.fault.Error() != now.fault.Error()):
		log.Error("the switch cannot work on this host", "error", now.fault)
	case now.fault == nil && before.fault != nil:
		log.Info("the switch works again")
	}
	f.last.Store(now)
}

// followRoutes leaves the last next hops in place if it cannot read the kernel's.
func (f *follower) followRoutes(site steer.Action, now *state) error {
	var fault error
	hairpin := hostnet.Hairpin{Site: site.Site, Self: site.Node, Direct: true}
	if f.config.LocalCache {
		fault = hairpin.RoutePool()
	}
	routes, err := f.setNextHops(site)
	if err != nil {
		return errors.Join(fault, err)
	}
	problems, mtu := map[address.Node]string{}, int(site.MTU)
	var others []address.Node
	now.pools = [numForwarders]int{}
	for node, route := range routes {
		problems[node] = route.problem
		now.pools[route.kind]++
		if route.problem != "" && route.problem != f.problems[node] {
			f.config.Logger.Warn("no next hop", "node", node, "pool", site.Site.Pool(node), "reason", route.problem)
		}
		if route.kind == unreachable {
			continue
		}
		hairpin.Direct = hairpin.Direct && route.shared
		if node != site.Node {
			others, mtu = append(others, node), min(mtu, cmp.Or(route.mtu, mtu))
		}
	}
	f.problems = problems

	if f.paths != nil {
		mtu = f.paths.smallest(site.Site, others, mtu)
	}
	if mtu != now.mtu && mtu < int(site.MTU) {
		f.config.Logger.Warn("a path carries less than the controller's mtu, so tunnels are kept smaller",
			"mtu", mtu, "configured", site.MTU)
	}
	now.mtu, hairpin.MTU = mtu, mtu
	f.datapath.LimitMTU(max(mtu, steer.MinMTU))
	if f.config.LocalCache {
		fault = errors.Join(fault, hairpin.Route())
	}
	return fault
}

// setNextHops gives the pipeline the kernel's route to each pool.
func (f *follower) setNextHops(site steer.Action) (map[address.Node]poolRoute, error) {
	resolver, err := newResolver(site, f.ports, f.hairpin, f.mode)
	if err != nil {
		return nil, err
	}
	routes := map[address.Node]poolRoute{site.Node: resolver.find(site.Node)}
	for e := range f.datapath.Read(steer.NodeTable) {
		routes[e.Key.Node] = resolver.find(e.Key.Node)
	}
	hops := map[address.Node][]xdp.NextHop{}
	for node, route := range routes {
		hops[node] = route.hops
	}
	f.datapath.SetNextHops(hops)
	return routes, nil
}

// settled is a Datapath whose writes return only when new nodes have next hops,
// so that a controller can rely on them at once.
type settled struct {
	*xdp.Datapath
	follower *follower
}

func (s settled) Write(updates []steer.Update) []error {
	errs := s.Datapath.Write(updates)
	if slices.ContainsFunc(updates, func(u steer.Update) bool {
		return u.Key.Table == steer.SiteTable || u.Key.Table == steer.NodeTable && u.Op == steer.Insert
	}) {
		s.follower.settle()
	}
	return errs
}
