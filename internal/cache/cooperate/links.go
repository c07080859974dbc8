package cooperate

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/health"
	"huecache/internal/cache/peers"
)

// checkEvery is how often each link's health is checked. The probes that are due then go out together.
const checkEvery = health.ProbeEvery / 5

// links keeps a connection to each other member of the network, and accepts one from each.
type links struct {
	node    *Cooperator
	ctx     context.Context // the session's
	lookups *lookups        // nil without a directory
	network atomic.Pointer[peers.Network]

	mu       sync.Mutex
	outgoing map[address.Node]*link
	incoming map[address.Node]*incoming
}

func newLinks(ctx context.Context, node *Cooperator, lookups *lookups) *links {
	return &links{
		node: node, ctx: ctx, lookups: lookups,
		outgoing: map[address.Node]*link{}, incoming: map[address.Node]*incoming{},
	}
}

// terms are what a connection must be made anew for.
type terms struct {
	address              string
	directory, encrypted bool
}

func termsWith(w *peers.Network, peer address.Node) terms {
	return terms{w.HostAddress(peer), sharesDirectory(w, peer), w.Encrypts(address.Content{Node: peer})}
}

// expectChanges gives a moment to each peer that the next network makes newly reachable, or that needs a
// new connection. Earlier failures would otherwise send requests to the origin just when the peer can serve them.
func (ls *links) expectChanges(before, next *peers.Network) {
	for _, l := range ls.all() {
		if !slices.Contains(next.Peers, l.peer) {
			continue
		}
		cameUp := !slices.Contains(before.Peers, l.peer) || awaitsSwitch(before, l.peer) && !awaitsSwitch(next, l.peer)
		if cameUp && !l.answers() || termsWith(before, l.peer) != termsWith(next, l.peer) {
			l.health.Expect()
			l.abandonAttempt()
		}
	}
}

// awaitsSwitch reports whether the path to a peer lacks the switch at either end.
func awaitsSwitch(w *peers.Network, peer address.Node) bool {
	own, _ := w.Member(w.Node)
	other, _ := w.Member(peer)
	return !other.OffSite && (own.AwaitsSwitch || other.AwaitsSwitch)
}

// follow keeps a link to each other member, on the network's terms.
func (ls *links) follow(w *peers.Network) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	ls.network.Store(w)
	for peer, l := range ls.outgoing {
		if _, stays := w.Member(peer); stays {
			l.follow()
		} else {
			ls.remove(l)
		}
	}
	for peer, in := range ls.incoming {
		if ls.outgoing[peer] == nil || in.shares != (in.asked && sharesDirectory(w, peer)) {
			in.close()
			delete(ls.incoming, peer)
		}
	}
	for _, m := range w.Members {
		if ls.outgoing[m.Node] == nil && m.Node != w.Node {
			ls.outgoing[m.Node] = startLink(ls, m.Node)
		}
	}
}

// remove needs mu.
func (ls *links) remove(l *link) {
	l.stop()
	ls.node.Health.Remove(l.peer)
	delete(ls.outgoing, l.peer)
}

func (ls *links) removeAll() {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	for _, l := range ls.outgoing {
		ls.remove(l)
	}
}

func (ls *links) all() []*link {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	return slices.Collect(maps.Values(ls.outgoing))
}

func (ls *links) keepProbing() {
	ticker := time.NewTicker(checkEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ls.ctx.Done():
			return
		case <-ticker.C:
		}
		ls.mu.Lock()
		for _, l := range ls.outgoing {
			l.check()
		}
		ls.mu.Unlock()
	}
}
