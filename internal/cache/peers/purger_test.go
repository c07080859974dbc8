package peers

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/observe"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/protocol/purgelog"
)

// These tests run on synctest's clock, and their calls open no connection.

// oneCopyStore holds one copy of every object, until that is purged.
type oneCopyStore struct{ purged sync.Map }

func (s *oneCopyStore) Remove(e purgelog.Entry) (Count, error) {
	found := 1
	if _, gone := s.purged.Swap(string(e.Key), true); gone {
		found = 0
	}
	return func() (int, bool) { return found, true }, nil
}

func (*oneCopyStore) Sync() error                                   { return nil }
func (*oneCopyStore) SaveBans() error                               { return nil }
func (*oneCopyStore) Fingerprint(string) (f purgelog.Fingerprint)   { return f }
func (*oneCopyStore) Keying() string                                { return "same" }
func (*oneCopyStore) Holders(string) (_ []address.Node, known bool) { return nil, false }

// testPurger is one of two nodes.
type testPurger struct {
	Purger
	other *testPurger
	// cut fails its calls to the other, and gate, if set, holds them up.
	cut  atomic.Bool
	gate atomic.Pointer[chan struct{}]
}

func (p *testPurger) RoundTrip(r *http.Request) (*http.Response, error) {
	if gate := p.gate.Load(); gate != nil {
		select {
		case <-*gate:
		case <-r.Context().Done():
		}
	}
	if p.cut.Load() {
		return nil, errors.New("the path is cut")
	}
	w := p.other.Members.Current()
	from, call, err := w.ReadCall(r)
	if err != nil {
		return nil, err
	}
	reply, err := p.other.Answer(from, call)
	body, _ := json.Marshal(reply)
	return &http.Response{
		StatusCode: http.StatusOK, Header: http.Header{NodeField: {strconv.Itoa(int(w.Node))}},
		Body: io.NopCloser(bytes.NewReader(body)),
	}, err
}

// newPurgerPair returns two nodes that are in step.
func newPurgerPair(t *testing.T) (first, second *testPurger) {
	first, second = new(testPurger), new(testPurger)
	first.other, second.other = second, first
	for i, p := range []*testPurger{first, second} {
		p.Members, _ = NewMembership(nodeinfo.Assignment{Name: "node"})
		p.Transport, p.Store, p.Now, p.Meter = p, new(oneCopyStore), time.Now, observe.NewMeter(t.Context(), nil)
		p.Link = func(address.Node) Link { return Link{Kind: Native, Heard: time.Now()} }
		p.Start(t.Context(), filepath.Join(t.TempDir(), "purges"), false)
		t.Cleanup(p.Wait)
		if err := p.Members.Assign(nodeinfo.Assignment{
			Site: address.DefaultSite, Node: address.Node(i + 1), Peers: []address.Node{1, 2}, PeerKey: []byte("key"),
		}); err != nil {
			t.Fatal(err)
		}
	}
	first.Assign(first.Members.Current())
	second.Assign(second.Members.Current())
	time.Sleep(time.Second)
	return first, second
}

// callAgain makes a node call the other, as it does after a new connection.
func (p *testPurger) callAgain() {
	p.mu.Lock()
	for _, peer := range p.peers {
		peer.has = nil
	}
	p.mu.Unlock()
	p.signal()
	synctest.Wait()
}

// startPurge returns a function that waits for the result.
func (p *testPurger) startPurge(t *testing.T) func() PurgeResult {
	results := make(chan PurgeResult, 1)
	go func() {
		result, err := p.Purge(t.Context(), "http://origin.test/a", false)
		if err != nil {
			t.Error(err)
		}
		results <- result
	}()
	synctest.Wait()
	return func() PurgeResult { return <-results }
}

func TestAPurgeThatOvertakesAnEarlierCallIsCountedAtEveryNode(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		author, peer := newPurgerPair(t)
		gate := make(chan struct{})
		author.gate.Store(&gate)
		author.callAgain()
		result := author.startPurge(t)
		peer.callAgain() // it learns of the purge from the reply
		close(gate)
		if r := result(); r.Purged != 2 || r.Nodes != 2 {
			t.Errorf("the result is %+v", r)
		}
	})
}

func TestAPeerThatCannotBeCalledSendsItsCountWithItsOwnCall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		author, peer := newPurgerPair(t)
		author.cut.Store(true)
		result := author.startPurge(t)
		peer.callAgain() // it learns of the purge
		peer.callAgain() // and shows that it has it
		if r := result(); r.Purged != 2 || r.Nodes != 2 {
			t.Errorf("the result is %+v", r)
		}
	})
}

func TestAPurgeThatRunsOutOfTimeIsCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		author, _ := newPurgerPair(t)
		author.gate.Store(new(make(chan struct{})))
		r := author.startPurge(t)()
		if times := author.Meter.TimesReached(observe.PurgeWait); len(r.Pending) != 1 || times != 1 {
			t.Errorf("the result is %+v, and the limit is counted %d times", r, times)
		}
	})
}

func TestAnIdleNodeCallsTheControllerSeldomButAtOnceForNews(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		node, _ := newPurgerPair(t)
		var calls atomic.Int64
		news := make(chan struct{})
		go node.Attach(t.Context(), func(context.Context, purgelog.Message) (purgelog.Message, error) {
			calls.Add(1)
			return purgelog.Message{Current: true, Keying: purgelog.NoStore}, nil
		}, news)
		time.Sleep(idleCallEvery / 2)
		if calls.Load() != 1 {
			t.Errorf("an idle node has made %d calls", calls.Load())
		}
		news <- struct{}{}
		synctest.Wait()
		if calls.Load() != 2 {
			t.Errorf("after news it has made %d calls", calls.Load())
		}
	})
}
