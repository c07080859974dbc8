package peers

import (
	"context"
	"maps"
	"slices"
	"time"

	"huecache/internal/address"
	"huecache/internal/directory"
	"huecache/internal/protocol/purgelog"
)

// An unsafe request invalidates its URL at every node. Most such URLs are stored nowhere, and
// their home can tell. Its directory is soft state and knows nothing of an absent node, so
// the answer only decides whether the client waits. Either way the URL's fingerprint joins
// a batch, which is one entry of the log.

const (
	// invalidationTimeout is how long a client's unsafe request waits for the nodes that can be reached.
	invalidationTimeout = time.Second
	// homeTimeout is how long it waits for a home, besides the round trips.
	homeTimeout = 250 * time.Millisecond
	// batchEvery is how long an invalidation waits for others, if no client waits for it.
	batchEvery = time.Second
	// reportTime is how long nodes take to report their copies to a new home.
	reportTime = 10 * time.Second
)

// Invalidate removes what an unsafe request has changed from the other nodes. The caller has removed it here.
func (p *Purger) Invalidate(ctx context.Context, keys ...string) {
	p.mu.Lock()
	w, joining, batches := p.network, p.joining, p.takesBatches()
	p.mu.Unlock()
	if len(keys) == 0 || !w.Cooperates() && !joining {
		return
	}
	if !batches {
		var number uint64
		for _, key := range keys {
			number = p.append(purgelog.Entry{Key: []byte(key), Unsafe: true, Node: w.Node})
		}
		p.await(ctx, number, clientWait)
		return
	}
	p.addToBatch(keys)
	if slices.ContainsFunc(keys, func(key string) bool { return p.askHome(ctx, w, key) }) {
		p.mu.Lock()
		number := p.logBatch()
		p.mu.Unlock()
		p.await(ctx, number, clientWait)
	}
}

// takesBatches reports whether fingerprints mean the same to every copy of the log. It needs mu.
func (p *Purger) takesBatches() bool {
	if p.joining || p.controller.heard && p.controller.keying == "" {
		return false
	}
	own := p.Store.Keying()
	for node, peer := range p.peers {
		member, _ := p.network.Member(node)
		switch {
		case peer.link.Kind == Stock:
		case peer.heard:
			if peer.keying != own {
				return false
			}
		case member.Plain || !peer.outOfReach():
			return false
		default: // it has been away since this node started; see purgelog.Log.Offer
		}
	}
	return true
}

func (p *Purger) addToBatch(keys []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, key := range keys {
		if len(p.batch) == 0 {
			p.batchBegun = time.Now()
		}
		p.batch[p.Store.Fingerprint(key)] = struct{}{}
		if len(p.batch) == purgelog.MaxBatch {
			p.logBatch()
		}
	}
}

// logBatch logs the open batch, if any, and returns the number of the last batch. It needs mu.
func (p *Purger) logBatch() uint64 {
	if len(p.batch) == 0 {
		return p.lastBatch
	}
	e := purgelog.NewBatch(slices.Collect(maps.Keys(p.batch)))
	for node, peer := range p.peers {
		e.Relay = e.Relay || peer.link.Kind != Stock && peer.outOfReach() && slices.Contains(p.network.Peers, node)
	}
	clear(p.batch)
	p.lastBatch = p.append(e)
	return p.lastBatch
}

// homeOf returns the home of a key, or address.AnyNode if no home hears of every copy.
func (w *Network) homeOf(key string) address.Node {
	if w.Directory == nil || slices.ContainsFunc(w.Directory.Peers, func(p directory.Peer) bool { return p.Plain }) {
		return address.AnyNode
	}
	return w.Directory.Homes[directory.Slice(w.NameOf(key).Hash)]
}

// askHome reports whether another node may hold a key.
func (p *Purger) askHome(ctx context.Context, w *Network, key string) bool {
	home := w.homeOf(key)
	if home == w.Node {
		return p.mayBeHeld(key, w.Node)
	}
	link := p.Link(home)
	if home == address.AnyNode || link.Failing {
		return true
	}
	ctx, cancel := context.WithTimeout(ctx, homeTimeout+4*link.RoundTrip)
	defer cancel()
	reply, err := p.nativeCall(w, home)(ctx, purgelog.Message{Question: []byte(key), Keying: p.Store.Keying()})
	return err != nil || !reply.Unheld
}

// mayBeHeld is a home's answer to a node.
func (p *Purger) mayBeHeld(key string, asker address.Node) bool {
	p.mu.Lock()
	w, changed := p.network, p.homesChanged
	p.mu.Unlock()
	if w.homeOf(key) != w.Node || p.Now().Sub(changed) < reportTime {
		return true
	}
	holders, known := p.Store.Holders(key)
	return !known || slices.ContainsFunc(holders, func(node address.Node) bool { return node != asker })
}
