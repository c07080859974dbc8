package peers

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/observe"
	"huecache/internal/protocol/purgelog"
)

const (
	// purgeTimeout is how long a purge waits for a node. Delivery goes on after it.
	purgeTimeout = 10 * time.Second
	// detourTimeout is how long it waits for one that it cannot reach, which may hear of it from others.
	detourTimeout = 3 * callEvery
	// saveEvery bounds the disks' work for the log, to which clients can add at any rate.
	saveEvery = 5 * time.Second
)

// ErrNotJoined is the result of a purge at a node that has yet to learn who the others are.
var ErrNotJoined = errors.New("this node has not joined its network yet; it will pass the purge on when it has")

// Count returns how many objects a purge has removed, and whether those are all. It may wait for a moment.
type Count func() (objects int, complete bool)

// Store is where purges take effect.
type Store interface {
	// Remove puts a purge in force.
	Remove(purgelog.Entry) (Count, error)
	// Sync makes the purges so far durable. SaveBans does that for those of a prefix, and is quicker.
	Sync() error
	SaveBans() error
	// Fingerprint means the same key on two nodes with the same Keying, which is never empty.
	Fingerprint(key string) purgelog.Fingerprint
	Keying() string
	// Holders tells who holds a key, as far as this node knows that as its home.
	Holders(key string) (holders []address.Node, known bool)
}

// Purger keeps a node's copy of the purge log in step with the others. Set the exported
// fields and call Start before any other use. It is safe for concurrent use.
type Purger struct {
	Members   *Membership
	Transport http.RoundTripper
	Store     Store
	Meter     *observe.Meter
	// Link tells what is known of the way to a peer.
	Link func(address.Node) Link
	// Now is the clock by which objects are dated.
	Now func() time.Time

	author  purgelog.Author
	log     purgelog.Log
	wake    chan struct{}
	workers sync.WaitGroup
	// sync is read for every hit, and written under mu.
	sync atomic.Pointer[syncState]

	// applying keeps a purge's count with the first of two calls that bring it.
	applying sync.Mutex
	// saving guards file. Whoever waits for it may find its entries saved.
	saving sync.Mutex
	file   *purgelog.File

	mu           sync.Mutex
	network      *Network
	joining      bool      // the node has a controller, and no assignment yet
	homesChanged time.Time // by Now
	peers        map[address.Node]*replica
	controller   replica
	awaited      map[uint64]*tally // by number
	counts       []count
	changed      chan struct{} // closed and replaced when a replica has been heard

	batch      map[purgelog.Fingerprint]struct{} // the invalidations that are not logged yet
	batchBegun time.Time
	lastBatch  uint64 // its number
}

// Start reads the log from a file, and works until ctx ends. joining says that an assignment is to be expected.
func (p *Purger) Start(ctx context.Context, file string, joining bool) {
	p.author, p.wake, p.changed = purgelog.Author(rand.Uint64()), make(chan struct{}, 1), make(chan struct{})
	p.peers, p.awaited = map[address.Node]*replica{}, map[uint64]*tally{}
	p.batch = map[purgelog.Fingerprint]struct{}{}
	p.network, p.joining = p.Members.Current(), joining
	d := new(syncState)
	var err error
	p.file, d.horizon, err = purgelog.Open(file, &p.log)
	if err != nil {
		p.Meter.Logger.Warn("part of the purge log is lost, and will be learnt again", "error", err)
	}
	p.sync.Store(d)
	if joining {
		p.fallBehind(p.Now(), Away)
	}
	p.workers.Go(func() { p.run(ctx) })
	p.workers.Go(func() { p.keepSaving(ctx) })
}

// Wait returns once the context of Start has ended, and the log is saved.
func (p *Purger) Wait() { p.workers.Wait() }

// Purge removes objects from every node. Those that have not confirmed when it returns are Pending.
func (p *Purger) Purge(ctx context.Context, key string, prefix bool) (PurgeResult, error) {
	p.mu.Lock()
	w, joining := p.network, p.joining
	p.mu.Unlock()
	e := purgelog.Entry{Key: []byte(key), Prefix: prefix, Node: w.Node}
	own, err := p.Store.Remove(e)
	if err != nil {
		return PurgeResult{}, err
	}
	if !w.Cooperates() && !joining {
		return resultOf(own), p.makeDurable([]purgelog.Entry{e})
	}
	others := &tally{objects: map[address.Node]int{}}
	p.mu.Lock()
	number := p.append(e)
	p.awaited[number] = others
	p.mu.Unlock()
	var pending []address.Node
	err = p.makeDurable([]purgelog.Entry{e}) // the purge travels meanwhile
	if err == nil {
		pending = p.await(ctx, number, operatorWait)
	}
	if err == nil && (pending != nil || joining) { // only the log can bring it to the others
		err = p.save()
	}
	if err == nil && joining {
		err = ErrNotJoined
	}
	result := resultOf(own)
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.awaited, number)
	result.Pending, result.Sweeping = pending, result.Sweeping || others.sweeping
	for node := range p.peers {
		if !slices.Contains(pending, node) {
			result.Nodes, result.Purged = result.Nodes+1, result.Purged+others.objects[node]
		}
	}
	return result, err
}

// makeDurable waits for the disks as far as the operator's purges among some entries need that.
func (p *Purger) makeDurable(entries []purgelog.Entry) error {
	if slices.ContainsFunc(entries, func(e purgelog.Entry) bool { return !e.Unsafe && !e.Prefix }) {
		return p.Store.Sync()
	}
	if slices.ContainsFunc(entries, func(e purgelog.Entry) bool { return e.Prefix }) {
		return p.Store.SaveBans()
	}
	return nil
}

// Adopt takes the purge of a node that keeps no log, so that those which do cannot miss it.
func (p *Purger) Adopt(key string, prefix bool) (PurgeResult, error) {
	e := purgelog.Entry{Key: []byte(key), Prefix: prefix}
	own, err := p.Store.Remove(e)
	if err != nil {
		return PurgeResult{}, err
	}
	p.append(e)
	return resultOf(own), p.save()
}

// append logs a purge that is in force here.
func (p *Purger) append(e purgelog.Entry) uint64 {
	defer p.signal()
	e.Time = time.Now().Unix()
	return p.log.Append(p.author, e)
}

// confirmationWait is how long a request waits for the nodes that it can reach, and for the others.
type confirmationWait struct {
	direct, detour time.Duration
	// limit counts the requests that a node within reach has let wait for all of direct.
	limit observe.Limit
}

var (
	operatorWait = confirmationWait{purgeTimeout, detourTimeout, observe.PurgeWait}
	clientWait   = confirmationWait{invalidationTimeout, 0, observe.InvalidationWait}
)

// await returns the nodes that have not applied a number in time.
func (p *Purger) await(ctx context.Context, number uint64, wait confirmationWait) (pending []address.Node) {
	ticker, start := time.NewTicker(tick), time.Now()
	defer ticker.Stop()
	for {
		p.mu.Lock()
		waiting, changed := false, p.changed
		pending = nil
		for _, node := range slices.Sorted(maps.Keys(p.peers)) {
			if peer := p.peers[node]; peer.applied < number {
				pending = append(pending, node)
				timeout := wait.detour
				if peer.link.Kind == Stock {
					timeout = 0
				} else if !peer.outOfReach() || !p.Link(node).Since.Equal(peer.link.Since) { // it is just back
					timeout = wait.direct
				}
				waiting = waiting || time.Since(start) < timeout
			}
		}
		p.mu.Unlock()
		if !waiting || ctx.Err() != nil {
			if pending != nil && time.Since(start) >= wait.direct {
				p.Meter.Reached(wait.limit)
			}
			return pending
		}
		select {
		case <-changed:
		case <-ticker.C:
		}
	}
}

// Answer takes a peer's call.
func (p *Purger) Answer(from address.Node, call purgelog.Message) (purgelog.Message, error) {
	if call.Question != nil {
		return purgelog.Message{Unheld: !p.mayBeHeld(string(call.Question), from)}, nil
	}
	err := p.apply(call.Runs)
	if !call.Current { // it is catching up, and must not miss the latest
		p.mu.Lock()
		p.logBatch()
		p.mu.Unlock()
	}
	current := p.Current() // before the vector that it speaks for
	reply := p.log.Offer(purgelog.Known(call.Have), call.Keying)
	reply.Current, reply.Keying, reply.Author = current, p.Store.Keying(), p.author
	addCounts(&reply, p.hearCall(from, call))
	return reply, err
}

// hearCall notes what a call shows of its sender, and returns the counts for which that waits.
func (p *Purger) hearCall(from address.Node, call purgelog.Message) (awaited []count) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if peer := p.peers[from]; peer != nil {
		peer.has, peer.keying, peer.heard = purgelog.Known(call.Have), call.Keying, true
		peer.author = call.Author
		// Where this node can call, it waits for the reply to its own call, which has every count.
		if peer.outOfReach() {
			p.takeCounts(from, call)
			p.confirm(peer, call.Have[p.author])
		}
	}
	for _, c := range p.counts {
		if c.author == call.Author && slices.Contains(call.Awaited, c.number) {
			awaited = append(awaited, c)
		}
	}
	return awaited
}

// apply carries out what is new in runs, and only then lets the log show it.
func (p *Purger) apply(runs []purgelog.Run) error {
	if len(runs) == 0 {
		return nil
	}
	news, gap := p.log.News(runs)
	err := p.remove(news)
	for _, run := range news {
		if err == nil {
			err = p.makeDurable(run.Entries)
		}
	}
	if err != nil {
		p.Meter.Warn("a purge failed", "error", err)
		return err
	}
	if gap {
		p.Meter.Reached(observe.PurgeLog)
		p.Meter.Logger.Warn("more purges were missed than the log keeps; each stored object will be revalidated once")
		p.raiseHorizon()
	}
	p.log.Merge(news)
	if gap {
		_ = p.save() // keepSaving tries again, and reports it
	}
	p.signal()
	return nil
}

func (p *Purger) remove(news []purgelog.Run) error {
	p.applying.Lock()
	defer p.applying.Unlock()
	for _, run := range news {
		for _, e := range run.Entries {
			removed, err := p.Store.Remove(e)
			if err != nil {
				return err
			}
			if !e.Unsafe {
				p.keepCount(count{run.Author, e.Number, removed})
			}
		}
	}
	return nil
}

func (p *Purger) save() error {
	p.saving.Lock()
	defer p.saving.Unlock()
	return p.file.Save(&p.log, func() time.Time { return p.sync.Load().horizon }, p.Store.Sync)
}

func (p *Purger) keepSaving(ctx context.Context) {
	for ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case <-time.After(saveEvery):
		}
		p.mu.Lock()
		p.logBatch()
		p.mu.Unlock()
		if err := p.save(); err != nil {
			p.Meter.Warn("cannot save the purge log", "error", err)
		}
	}
}

func (p *Purger) signal() {
	select {
	case p.wake <- struct{}{}:
	default:
	}
}
