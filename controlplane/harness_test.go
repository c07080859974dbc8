package controlplane

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/test/bufconn"

	"huecache/internal/address"
	"huecache/internal/cache/agent"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/steer"
	"huecache/internal/directory"
	"huecache/internal/layout"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/units"
	"huecache/solver"
)

// patience is for a loaded machine; a passing test never waits this long.
const patience = 60 * time.Second

// wires joins a test's servers and clients in memory, by address.
type wires struct {
	mu        sync.Mutex
	listeners map[string]*bufconn.Listener
}

func (w *wires) listen(address string) net.Listener {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.listeners == nil {
		w.listeners = map[string]*bufconn.Listener{}
	}
	w.listeners[address] = bufconn.Listen(64 << 10)
	return w.listeners[address]
}

func (w *wires) dial(ctx context.Context, address string) (net.Conn, error) {
	w.mu.Lock()
	l := w.listeners[address]
	w.mu.Unlock()
	if l == nil {
		return nil, errors.New("connection refused")
	}
	return l.DialContext(ctx)
}

// fakeSwitch is a real P4Runtime server over tables in memory.
type fakeSwitch struct {
	*steer.Memory
	writes atomic.Int64
	// onWrite, if set, may cut a batch short.
	onWrite atomic.Pointer[func([]steer.Update) []steer.Update]
	stop    func()
}

func (s *fakeSwitch) Write(updates []steer.Update) []error {
	if hook := s.onWrite.Load(); hook != nil {
		updates = (*hook)(updates)
	}
	s.writes.Add(int64(len(updates)))
	return s.Memory.Write(updates)
}

func (s *fakeSwitch) tables() *steer.Tables {
	return steer.Collect(func(yield func(steer.Entry) bool) {
		for table := range steer.NumTables {
			for e := range s.Read(table) {
				yield(e)
			}
		}
	})
}

// fakeCache is the far side of a real agent.
type fakeCache struct {
	mu         sync.Mutex
	assignment nodeinfo.Assignment
	assigned   int
	demand     []nodeinfo.Demand
	stats      nodeinfo.Stats
	fault      error

	speaks, placedOnly bool
	known              map[string]*directory.Explanation

	titles fakeTitles

	agent *agent.Agent
	stop  func()
}

func (c *fakeCache) with(f func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f()
}

func (c *fakeCache) Assign(a nodeinfo.Assignment) error {
	c.with(func() { c.assignment = a; c.assigned++ })
	return nil
}

func (c *fakeCache) DrainDemand() (d []nodeinfo.Demand) {
	c.with(func() { d, c.demand = c.demand, nil })
	return d
}

func (c *fakeCache) Stats() (s nodeinfo.Stats) { c.with(func() { s = c.stats }); return s }
func (c *fakeCache) Health() (err error)       { c.with(func() { err = c.fault }); return err }

func (c *fakeCache) Speaks() (is bool)     { c.with(func() { is = c.speaks }); return is }
func (c *fakeCache) PlacedOnly() (is bool) { c.with(func() { is = c.placedOnly }); return is }

func (c *fakeCache) Explain(url string) (directory.Explanation, bool) {
	var x *directory.Explanation
	c.with(func() { x = c.known[url] })
	return *cmp.Or(x, new(directory.Explanation)), x != nil
}

func (c *fakeCache) current() (a nodeinfo.Assignment) { c.with(func() { a = c.assignment }); return a }

func (c *fakeCache) request(url string, size, requests int64) {
	c.with(func() {
		c.demand = append(c.demand,
			nodeinfo.Demand{Key: url, URL: url, Hash: address.HashKey(url), Size: size, Requests: requests})
	})
}

// rig is a line of nodes n1, n2, ... with IDs 1, 2, ..., 1 ms apart.
type rig struct {
	testing.TB
	wires
	ctx      context.Context
	config   Config
	options  Options
	switches map[int]*fakeSwitch
	caches   map[int]*fakeCache
	speaks   bool // new caches keep a directory
	locates  bool // and locate titles
	*Controller
	stop func()
}

const (
	controllerAddress = "controller:9560"
	objectSize        = 1 << 20
)

func nodeName(id int) string      { return fmt.Sprint("n", id) }
func switchAddress(id int) string { return fmt.Sprintf("switch%d:9559", id) }
func objectURL(i int) string      { return fmt.Sprint("http://origin.test/", i) }
func hashOf(i int) address.Hash   { return address.HashKey(objectURL(i)) }

func testLog(t testing.TB) *slog.Logger {
	if os.Getenv("HUECACHE_TEST_LOG") == "" {
		return nil
	}
	return slog.New(slog.NewTextHandler(t.Output(), nil))
}

// newRig configures nodes that each have room for some objects, and starts nothing.
// Its strategy places all that fits, and has no homes.
func newRig(t testing.TB, nodes, objects int) *rig {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	t.Cleanup(cancel)
	r := &rig{TB: t, ctx: ctx, config: DefaultConfig(), switches: map[int]*fakeSwitch{}, caches: map[int]*fakeCache{}}
	r.options = Options{Dial: r.dial, Logger: testLog(t)}
	r.config.Insecure, r.config.Plan.Manual = true, true
	r.config.Plan.Strategy = solver.HA
	r.config.Health = Health{Timeout: patience, Grace: patience, Settle: patience}
	for range nodes {
		r.addNode(objects)
	}
	return r
}

func (r *rig) addNode(objects int) {
	id := len(r.config.Nodes) + 1
	r.config.Nodes = append(r.config.Nodes, Node{
		Name: nodeName(id), ID: address.Node(id), Switch: Switch{Address: switchAddress(id)},
		Capacity: units.Bytes(int64(objects) * layout.Footprint(objectSize)),
	})
	if id > 1 {
		r.config.Links = append(r.config.Links, Link{A: nodeName(id - 1), B: nodeName(id), DelayMS: 1})
	}
}

// start starts whatever has not been started, and waits for the rollout.
func (r *rig) start() *rig {
	r.Helper()
	r.startController()
	r.startNodes()
	r.wait()
	return r
}

func (r *rig) startNodes() {
	for _, node := range r.config.Nodes {
		if id := int(node.ID); r.switches[id] == nil {
			r.startSwitch(id, steer.NewMemory(1<<20))
		}
		if id := int(node.ID); r.caches[id] == nil {
			r.startCache(id, agent.Config{})
		}
	}
}

// background runs f until the returned function is called, or the test ends.
func (r *rig) background(f func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var done sync.WaitGroup
	done.Go(func() { f(ctx) })
	stop = func() { cancel(); done.Wait() }
	r.Cleanup(stop)
	return stop
}

func (r *rig) startController() {
	r.Helper()
	r.Controller, r.stop = r.runController(r.config, r.options, controllerAddress)
}

func (r *rig) runController(config Config, options Options, address string) (*Controller, func()) {
	r.Helper()
	options.Listener = r.listen(address)
	c, err := New(config, options)
	r.must(err)
	return c, r.background(func(ctx context.Context) {
		if err := c.Run(ctx); err != nil {
			r.Error(err)
		}
	})
}

func (r *rig) startSwitch(id int, memory *steer.Memory, options ...grpc.ServerOption) *fakeSwitch {
	s := &fakeSwitch{Memory: memory}
	server, listener := p4rt.NewServer(s, p4rt.DefaultDeviceID, options...), r.listen(switchAddress(id))
	go server.Serve(listener) //nolint:errcheck // it ends only through Stop
	s.stop, r.switches[id] = server.Stop, s
	r.Cleanup(s.stop)
	return s
}

func (r *rig) startCache(id int, config agent.Config) *fakeCache {
	r.Helper()
	c := &fakeCache{speaks: r.speaks}
	config.Name, config.Security.Insecure = nodeName(id), true
	if r.locates {
		config.Titles, config.Direct = &c.titles, true
	}
	if config.Dial == nil {
		config.Dial = r.dial
	}
	if config.Controllers == nil {
		config.Controllers = []string{controllerAddress}
	}
	var err error
	c.agent, err = agent.New(config, c)
	r.must(err)
	c.stop, r.caches[id] = r.background(c.agent.Run), c
	return c
}

// kill stops a cache, and lets the time that shows its death pass at once.
func (r *rig) kill(id int) {
	r.caches[id].stop()
	l := r.leader.Load().members
	r.until("its session ends", func() bool {
		l.mu.Lock()
		defer l.mu.Unlock()
		m := l.nodes[nodeName(id)]
		m.silence = r.config.Health.Timeout
		return m.session == nil
	})
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) wait() { r.Helper(); r.must(r.Wait(r.ctx)) }

func (r *rig) until(what string, done func() bool) {
	r.Helper()
	for !done() {
		if !sleep(r.ctx, pollEvery) {
			r.Fatalf("it never happened that %s", what)
		}
	}
}

// place adopts a placement of objects at node IDs.
func (r *rig) place(holders map[int][]int) {
	r.Helper()
	byName := map[string][]string{}
	for i, ids := range holders {
		for _, id := range ids {
			byName[objectURL(i)] = append(byName[objectURL(i)], nodeName(id))
		}
	}
	r.must(r.Adopt(r.ctx, byName))
	r.wait()
}

// seedZipf gives every node the same demand for some objects.
func (r *rig) seedZipf(objects int) {
	r.Helper()
	var demand []Demand
	for _, node := range r.config.Nodes {
		for i := range objects {
			demand = append(demand, Demand{node.Name, objectURL(i), objectSize, int64(10_000 / (i + 1))})
		}
	}
	r.must(r.Seed(r.ctx, demand))
}

func (r *rig) replan() { r.Helper(); r.must(r.Replan(r.ctx)); r.wait() }

// route follows a request as a node's proxy and its switch would.
func (r *rig) route(from, i int) steer.Decision {
	a, h := r.caches[from].current(), hashOf(i)
	return r.switches[from].tables().Decide(address.Content{Node: a.Via[h], Mask: a.Tags[h], Hash: h})
}

func (r *rig) expectRoute(from, i int, stage steer.Counter, to int) {
	r.Helper()
	if d := r.route(from, i); d.Stage != stage || int(d.Node) != to {
		r.Errorf("object %d from node %d: %s to node %d, want %s to node %d", i, from, d.Stage, d.Node, stage, to)
	}
}

// work counts the table updates and assignments so far.
func (r *rig) work() (total int64) {
	for _, s := range r.switches {
		total += s.writes.Load()
	}
	for _, c := range r.caches {
		c.with(func() { total += int64(c.assigned) })
	}
	return total
}
