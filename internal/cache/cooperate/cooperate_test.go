package cooperate

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/object"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/peers"
	"huecache/internal/cache/store"
	"huecache/internal/directory"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/testenv"
)

func TestAHomeNamesTheHoldersNearestFirst(t *testing.T) {
	t.Parallel()
	w := newTestNetwork(t, 4).join(2)
	for _, step := range []struct {
		asker address.Node
		want  []address.Node
	}{{1, nil}, {4, []address.Node{1}}, {3, []address.Node{4, 1}}} {
		if got := w.nodes[step.asker-1].fetch("a"); !slices.Equal(got, step.want) {
			t.Errorf("node %d is sent to %v, want %v", step.asker, got, step.want)
		}
	}
	w.nodes[0].policy.Remove(recordOf("a", 1000))
	w.nodes[0].Used(useOf("other", 1000)) // a request pays for the message
	w.nodes[1].awaitHolders(t, "a", 3, 4)
}

func TestLinksWaitForNeitherLookupsNorEviction(t *testing.T) {
	t.Parallel()
	w := newTestNetwork(t, 2).join(2)
	w.nodes[0].fetch("a") // the links have now said all that they had to
	w.nodes[1].awaitHolders(t, "a", 1)
	w.nodes[1].awaitProbe(t, 1)
	for _, n := range w.nodes {
		hold(t, &n.session.Load().eviction.mu)
	}
	hold(t, &w.nodes[1].lookups().mu)
	w.nodes[1].awaitProbe(t, 1)
	w.nodes[1].stats() // nor does a heartbeat wait
	if paths := w.nodes[1].Health.Paths(); len(paths) != 1 || paths[0].Problem != "" {
		t.Errorf("the paths are %+v", paths)
	}
}

func TestLookupsWaitForNeitherEvictionNorTheLinksTable(t *testing.T) {
	t.Parallel()
	w := newTestNetwork(t, 3).join(2)
	w.nodes[2].fetch("a")
	for _, n := range w.nodes {
		hold(t, &n.session.Load().eviction.mu)
		hold(t, &n.session.Load().links.mu)
	}
	m := w.nodes[0].Begin("a", nameOf("a"))
	defer m.End()
	if hops := m.Sources(peers.Need{Requested: true}, peers.Hop{}); len(hops) == 0 || hops[0].Node != 3 {
		t.Errorf("the hops are %+v", hops)
	}
}

func TestAMissGoesOnWithoutALateHomeWhoseReplyThenDoesNoHarm(t *testing.T) {
	t.Parallel()
	w := newTestNetwork(t, 2).join(2)
	asker := w.nodes[0]
	asker.LookupWait = 20 * time.Millisecond
	release := hold(t, &w.nodes[1].lookups().mu)
	if sources := asker.fetch("a"); sources != nil || asker.stats().LookupFailures != 1 {
		t.Errorf("the sources are %v, after %d failures", sources, asker.stats().LookupFailures)
	}
	release() // the reply now comes to a miss that has ended
	asker.awaitProbe(t, 2)
	w.nodes[1].awaitHolders(t, "a", 1)
}

func TestALookupEndsWithItsConnection(t *testing.T) {
	t.Parallel()
	w := newTestNetwork(t, 2).join(2)
	asker := w.nodes[0]
	hold(t, &w.nodes[1].lookups().mu)
	var miss sync.WaitGroup
	miss.Go(func() { asker.fetch("a") })
	conn := asker.linkTo(2).connection()
	testenv.Eventually(t, "the lookup is sent", func() bool {
		conn.mu.Lock()
		defer conn.mu.Unlock()
		return slices.ContainsFunc(conn.waiting, func(q *lookup) bool { return q != nil })
	})
	conn.close()
	miss.Wait()
	if failures := asker.stats().LookupFailures; failures != 1 {
		t.Errorf("%d lookups have failed", failures)
	}
}

func TestANewConnectionTellsTheHomeOfEveryCopy(t *testing.T) {
	t.Parallel()
	w := newTestNetwork(t, 2).join(2)
	holder, home := w.nodes[0], w.nodes[1]
	holder.fetch("a")
	w.assign(home, nodeinfo.Assignment{}) // it forgets all, as in a restart
	w.join(2)
	holder.Used(useOf("other", 1000))
	home.awaitHolders(t, "a", 1)
}

// A node's link to a peer fails, and backs off, until that peer starts. The first misses after
// the controller has made it a home must wait for the link, and not take it for broken.
func TestTheFirstMissWaitsForAHomeThatHasJustComeUp(t *testing.T) {
	t.Parallel()
	w := newTestNetwork(t, 2)
	asker, home := w.nodes[0], w.nodes[1]
	home.refusing.Store(true)
	w.assign(asker, w.assignment(asker, 1, 1))
	peer := asker.Health.Peer(2)
	peer.Started() // as if its time to start had passed
	testenv.Eventually(t, "the link counts as broken", func() bool { return !peer.Reachable() })
	w.assign(home, w.assignment(home, 2, 1, 2))
	home.fetch("a")
	home.refusing.Store(false)

	w.assign(asker, w.assignment(asker, 2, 1, 2))
	if sources := asker.fetch("a"); !slices.Equal(sources, []address.Node{2}) {
		t.Errorf("the sources are %v", sources)
	}
}

// The asker may hear of a new network before the home does. The home then takes its link, but not for the directory.
func TestTheFirstMissWaitsForAHomeThatHearsLater(t *testing.T) {
	t.Parallel()
	w := newTestNetwork(t, 2)
	asker, home := w.nodes[0], w.nodes[1]
	w.assign(home, w.assignment(home, 2, 2))
	home.fetch("a")
	w.assign(asker, w.assignment(asker, 2, 1, 2))
	testenv.Eventually(t, "the link is up", func() bool { return asker.linkTo(2).connection() != nil })

	var sources []address.Node
	var miss sync.WaitGroup
	miss.Go(func() { sources = asker.fetch("a") })
	testenv.Eventually(t, "the miss has begun", func() bool { return asker.stats().Lookups == 1 })
	w.assign(home, w.assignment(home, 2, 1, 2))
	miss.Wait()
	if !slices.Equal(sources, []address.Node{2}) {
		t.Errorf("the sources are %v", sources)
	}
}

// Packets to a node are lost until its switch has tables, which may be long after the caches have started.
func TestALinkIsTriedAnewOnceTheSwitchesHaveTables(t *testing.T) {
	t.Parallel()
	w := newTestNetwork(t, 2)
	asker, home := w.nodes[0], w.nodes[1]
	w.assign(home, w.assignment(home, 2, 1, 2))
	home.fetch("a")
	var attempts atomic.Int64
	asker.Transport = &http.Transport{DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
		if attempts.Add(1) == 1 {
			<-t.Context().Done()
		}
		return dialLoopback(ctx, network, home.server.Listener.Addr().String())
	}}
	throughSwitches := func(waiting bool) nodeinfo.Assignment {
		a := w.assignment(asker, 2, 1, 2)
		a.OffSite = false
		a.Members = []nodeinfo.Member{{Node: 1, Name: "n1"}, {Node: 2, Name: "n2", AwaitsSwitch: waiting}}
		return a
	}
	w.assign(asker, throughSwitches(true))
	testenv.Eventually(t, "the first attempt is under way", func() bool { return attempts.Load() == 1 })
	w.assign(asker, throughSwitches(false))
	if sources := asker.fetch("a"); !slices.Equal(sources, []address.Node{2}) {
		t.Errorf("the sources are %v", sources)
	}
}

func TestAPlanReachesEveryCopyWhileOthersComeAndGo(t *testing.T) {
	t.Parallel()
	w := newTestNetwork(t, 1).join(1)
	n := w.nodes[0]
	a := w.assignment(n, 1, 1)
	a.Placed = map[address.Hash]bool{}
	for i := range 3 * placementBatch {
		key := fmt.Sprint(i)
		n.policy.Restore(recordOf(key, 1000))
		if i%2 == 0 {
			a.Placed[nameOf(key).Hash] = true
		}
	}
	var churn sync.WaitGroup
	churn.Go(func() {
		for i := range placementBatch {
			n.policy.Remove(recordOf(fmt.Sprint(i), 1000))
			n.fetch(fmt.Sprint(i))
		}
	})
	w.assign(n, a)
	churn.Wait()

	d := n.lookups()
	hold(t, &d.mu)
	for i := range 3 * placementBatch {
		c, _, held := d.member.Copies.Find(object.ID(fmt.Sprint(i)), d.member.Now())
		if !held || c.Placed != (i%2 == 0) {
			t.Fatalf("copy %d is held: %t, and placed: %t", i, held, c.Placed)
		}
	}
}

func TestTheRecordsOfAnObjectLeaveTogether(t *testing.T) {
	t.Parallel()
	policy := newTestNetwork(t, 1).join(1).nodes[0].policy
	head := recordOf("a", 1000)
	chunk := func(key uint64) store.Resident { return store.Resident{Key: key, Size: 1000, Tag: head.Tag} }
	for _, record := range []store.Resident{head, chunk(1), chunk(2)} {
		if _, kept := policy.Admit(record); !kept {
			t.Fatalf("record %d is refused", record.Key)
		}
	}
	policy.Remove(chunk(1))
	if victims := policy.Resize(2000); len(victims) != 0 {
		t.Errorf("%v are evicted although the rest fits", victims)
	}
	victims := slices.Sorted(slices.Values(policy.Resize(1999)))
	if want := []uint64{2, head.Key}; !slices.Equal(victims, want) {
		t.Errorf("the victims are %v, want %v", victims, want)
	}
}

func TestAPeerThatNamesAVersionIsNotJudgedByItsWords(t *testing.T) {
	t.Parallel()
	w := newTestNetwork(t, 2).join(1)
	for _, c := range []struct {
		name, node, version, body string
		want                      peers.Kind
	}{
		{"0.1.0", "2", "", "this cache " + refusalWithoutLinks, peers.Older},
		{"0.2.0 refusing", "2", "", "the signature is wrong", peers.Unknown},
		{"a later release with the same words", "2", "3", "this cache " + refusalWithoutLinks, peers.Unknown},
		{"another node", "1", "", "this cache " + refusalWithoutLinks, peers.Unknown},
	} {
		response := &http.Response{
			StatusCode: http.StatusForbidden, Body: io.NopCloser(strings.NewReader(c.body)),
			Header: http.Header{peers.NodeField: {c.node}, peers.ProtocolField: {c.version}},
		}
		kind, err := identify(w.nodes[0].members.Current(), 2, response)
		if kind != c.want || (err != nil) != (kind == peers.Unknown) {
			t.Errorf("%s: kind %d with error %v, want kind %d", c.name, kind, err, c.want)
		}
	}

	unsigned := w.nodes[0].members.Current().NewLinkRequest(2)
	unsigned.Header.Del(peers.SignatureField)
	refusal, err := w.nodes[0].Transport.RoundTrip(unsigned)
	if err != nil {
		t.Fatal(err)
	}
	defer refusal.Body.Close()
	if refusal.StatusCode != http.StatusForbidden || peers.ProtocolOf(refusal.Header) != nodeinfo.Protocol {
		t.Errorf("an unsigned request gets %s with %v", refusal.Status, refusal.Header)
	}
}

func TestAStreamEndsAtItsLimitsAndCountsThat(t *testing.T) {
	t.Parallel()
	node := &Cooperator{Meter: observe.NewMeter(t.Context(), nil)}
	near, _ := net.Pipe() // the far end never reads
	s := node.newStream(t.Context(), near, near)
	message := &directory.Message{Reports: make([]directory.Report, 1000)}
	for s.ctx.Err() == nil {
		s.send(message)
	}
	s.send(message)
	if times := node.Meter.TimesReached(observe.LinkQueue); times != 1 {
		t.Errorf("the full queue is counted %d times", times)
	}

	tooLong := binary.BigEndian.AppendUint32(nil, directory.MaxEncoded+1)
	err := node.newStream(t.Context(), bytes.NewReader(tooLong), near).receive(nil)
	if times := node.Meter.TimesReached(observe.LinkMessage); err == nil || times != 1 {
		t.Errorf("a message that is too long gives %v, and is counted %d times", err, times)
	}
}
