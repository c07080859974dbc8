//go:build linux

package testbed

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"huecache/cache"
	"huecache/controlplane"
	"huecache/internal/address"
	"huecache/internal/measure/rig"
)

// The load of the control plane's scenarios: light enough for BMv2.
const (
	loadObjects = 40
	loadClients = 4
	loadPause   = 10 * time.Millisecond
	// While they are held back, downloads of the film would take a minute.
	filmStep, filmPause = 4 << 10, 60 * time.Millisecond
)

var film = rig.NewObject("film", 4<<20)

func loadObject(i int) rig.Object { return rig.NewObject(fmt.Sprint("page-", i), 8<<10) }

// faultRun is a network under load, to which a scenario does something.
type faultRun struct {
	*network
	tally
	ctx context.Context
	// holders keep content, and askers are the other nodes.
	holders [2]*node
	askers  []*node

	// slow holds back the film between caches; crossed counts its bytes there.
	slow    atomic.Bool
	crossed sync.Map // by *node: *atomic.Int64

	clients  sync.WaitGroup
	stopping atomic.Bool
}

// startFaultRun starts caches that keep only what is placed on them, so that
// requests go on crossing the switches. The caller closes it.
func startFaultRun(ctx context.Context, c *Config, chosen setup) (*faultRun, error) {
	d := &faultRun{ctx: ctx}
	if chosen.capacity == 0 {
		chosen.capacity = 64 << 20
	}
	chosen.cache = func(at *node, config *cache.Config) {
		config.PlacedOnly, config.PeerMinRate = true, 1
		config.Hooks.Dial = d.throttled(at, config.Hooks.Dial)
	}
	var err error
	d.network, err = startNetwork(ctx, c, chosen)
	if err != nil {
		return nil, err
	}
	// The holders are at the end, and in the part of the network that the last is in.
	last := d.nodes[len(d.nodes)-1]
	part := slices.DeleteFunc(slices.Clone(d.nodes), func(at *node) bool {
		return d.paths.Hops(at.index, last.index) < 0
	})
	if len(part) < 3 {
		d.close()
		return nil, errors.New("this scenario needs three connected nodes; give a larger --topology")
	}
	d.holders = [2]*node{last, part[len(part)-2]}
	d.askers = part[:len(part)-2]
	return d, nil
}

func (d *faultRun) close() {
	d.stopping.Store(true)
	d.slow.Store(false)
	d.network.close()
	d.clients.Wait()
}

type dialer = func(ctx context.Context, network, addr string) (net.Conn, error)

// throttled slows the film where a cache reads it from another, so that the
// connection through the switches is the one that lasts.
func (d *faultRun) throttled(at *node, dial dialer) dialer {
	crossed := new(atomic.Int64)
	d.crossed.Store(at, crossed)
	return func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := dial(ctx, network, addr)
		to, _ := netip.ParseAddrPort(addr)
		if content, _ := site.Split(to.Addr()); err != nil || content.Hash != address.HashKey(urlOf(film)) {
			return conn, err
		}
		return slowConn{conn, &d.slow, crossed}, conn.(*net.TCPConn).SetReadBuffer(8 * filmStep)
	}
}

type slowConn struct {
	net.Conn
	slow    *atomic.Bool
	crossed *atomic.Int64
}

func (c slowConn) Read(p []byte) (int, error) {
	if c.slow.Load() {
		time.Sleep(filmPause)
		p = p[:min(len(p), filmStep)]
	}
	n, err := c.Conn.Read(p)
	c.crossed.Add(int64(n))
	return n, err
}

// seed gives the controller the demand that the load will make.
func (d *faultRun) seed() error {
	var demand []controlplane.Demand
	for _, at := range d.askers {
		demand = append(demand, controlplane.Demand{Node: at.name, URL: urlOf(film), Size: film.Size, Requests: 1})
		for i := range loadObjects {
			demand = append(demand, controlplane.Demand{
				Node: at.name, URL: urlOf(loadObject(i)), Size: loadObject(i).Size,
				Requests: int64(loadObjects / (i + 1)),
			})
		}
	}
	return d.controller.Seed(d.ctx, demand)
}

// placeAll puts the film and the load's objects on some nodes.
func (d *faultRun) placeAll(holders ...*node) error {
	placement := map[rig.Object][]*node{film: holders}
	for i := range loadObjects {
		placement[loadObject(i)] = holders
	}
	return d.place(d.ctx, placement)
}

// ask sends requests from the askers until finish.
func (d *faultRun) ask(clients int, choose func(*rand.Rand) rig.Object) {
	for i := range clients {
		random := rand.New(rand.NewPCG(uint64(i), 0))
		d.clients.Go(func() {
			for !d.stopping.Load() && d.sleep(loadPause) == nil {
				d.add(d.askers[random.IntN(len(d.askers))].get(d.ctx, choose(random)))
			}
		})
	}
}

// popularObject picks one of the load's objects, and favours the first ones.
func popularObject(random *rand.Rand) rig.Object {
	return loadObject(random.IntN(1 + random.IntN(loadObjects)))
}

func (d *faultRun) startLoad() {
	d.ask(loadClients, popularObject)
}

// begin places everything on the first holders, and starts the load and slow
// downloads of the film. It returns how many of those are still crossing.
func (d *faultRun) begin(holders ...*node) (crossing func() int, err error) {
	if err := errors.Join(d.seed(), d.placeAll(holders...)); err != nil {
		return nil, err
	}
	for _, at := range holders {
		d.add(at.get(d.ctx, film))
	}
	d.startLoad()
	d.slow.Store(true)
	viewers := d.askers[:min(2, len(d.askers))]
	for _, at := range viewers {
		d.clients.Go(func() { d.add(at.get(d.ctx, film)) })
	}
	crossing = func() (count int) {
		for _, at := range viewers {
			crossed, _ := d.crossed.Load(at)
			if n := crossed.(*atomic.Int64).Load(); n > 2*filmStep && n < film.Size {
				count++
			}
		}
		return count
	}
	return crossing, await(d.ctx, "the downloads begin", func() bool { return crossing() == len(viewers) })
}

// serve waits until the load has made some more requests.
func (d *faultRun) serve(requests int) error {
	count := func() int {
		d.mu.Lock()
		defer d.mu.Unlock()
		return d.requests
	}
	goal := count() + requests
	return await(d.ctx, "the requests are answered", func() bool { return count() >= goal })
}

func (d *faultRun) sleep(t time.Duration) error { return pause(d.ctx, t) }

func pause(ctx context.Context, t time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(t):
		return nil
	}
}

// finish lets the downloads end, and reads the counts.
func (d *faultRun) finish(figures map[string]float64) (*Result, error) {
	d.Progress("finishing the downloads", 0, 1)
	d.stopping.Store(true)
	d.slow.Store(false)
	d.clients.Wait()
	r, err := d.result(d.ctx, &d.tally)
	if err != nil {
		return nil, err
	}
	r.Figures = figures
	return r, nil
}
