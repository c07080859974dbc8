//go:build linux

package loader

import (
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"huecache/internal/address"
	"huecache/internal/dataplane/hostnet"
)

// probePause bounds the probing that a stream of Packet Too Big can cause.
const probePause = 200 * time.Millisecond

// pathMTU measures the paths to the other nodes: every few seconds, and at once when
// the nodes change or a router refuses a tunnel.
type pathMTU struct {
	prober           *hostnet.Prober
	changed          func()
	wake, quit, done chan struct{}

	mu      sync.Mutex
	targets []netip.Addr
	most    int
	// narrow has the paths that carried less than most, when they last answered.
	narrow map[netip.Addr]int
}

func startPathMTU(changed func()) (p *pathMTU, err error) {
	p = &pathMTU{
		changed: changed, narrow: map[netip.Addr]int{},
		wake: make(chan struct{}, 1), quit: make(chan struct{}), done: make(chan struct{}),
	}
	p.prober, err = hostnet.NewProber(p.poke)
	if err != nil {
		return nil, err
	}
	go p.run()
	return p, nil
}

func (p *pathMTU) poke() {
	select {
	case p.wake <- struct{}{}:
	default:
	}
}

func (p *pathMTU) stop() {
	close(p.quit)
	p.prober.Close()
	<-p.done
}

// smallest names the nodes to measure, and returns the least of most and what is known of them.
func (p *pathMTU) smallest(site address.Site, nodes []address.Node, most int) int {
	var targets []netip.Addr
	for _, node := range slices.Sorted(slices.Values(nodes)) {
		// No switch tunnels a packet between source addresses, or sends it to another node.
		targets = append(targets, site.Source(node))
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if most != p.most || !slices.Equal(targets, p.targets) {
		p.targets, p.most = targets, most
		p.poke()
	}
	for _, target := range targets {
		if mtu, ok := p.narrow[target]; ok {
			most = min(most, mtu)
		}
	}
	return most
}

func (p *pathMTU) run() {
	defer close(p.done)
	for {
		select {
		case <-p.quit:
			return
		case <-p.wake:
			// The follower is still writing the routes that the probes take.
			time.Sleep(hostnet.Calm)
		case <-time.After(refresh):
		}
		p.measure()
		select {
		case <-p.quit:
		case <-time.After(probePause):
		}
	}
}

func (p *pathMTU) measure() {
	p.mu.Lock()
	targets, most, narrow := p.targets, p.most, maps.Clone(p.narrow)
	p.mu.Unlock()
	for target, mtu := range p.prober.Measure(targets, most) {
		narrow[target] = mtu
		if mtu >= most {
			delete(narrow, target)
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if !maps.Equal(narrow, p.narrow) {
		p.narrow = narrow
		p.changed()
	}
}
