package fetch

import (
	"context"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/object"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/peers"
	"huecache/internal/cache/policy"
	"huecache/internal/cache/semantics"
	"huecache/internal/cache/store"
	"huecache/internal/cache/target"
	"huecache/internal/policy/evict"
	"huecache/internal/protocol/nodeinfo"
)

// network is a fetcher's router, policy and transport. Its first hop is dead,
// and its second answers once the gate is closed.
type network struct {
	peers.PlanRouter
	gate  chan struct{}
	asked []string
}

func (*network) Route(peers.Miss) peers.Route {
	return peers.Route{Peers: []peers.Hop{{Kind: peers.HolderHop, Addr: "dead"}, {Kind: peers.HolderHop, Addr: "live"}}}
}

func (*network) Begin(string, address.Name) peers.Home { return nil }

func (*network) Admit(policy.Content) bool { return true }

func (n *network) RoundTrip(r *http.Request) (*http.Response, error) {
	n.asked = append(n.asked, r.URL.Host)
	if r.URL.Host == "dead" {
		return nil, io.ErrUnexpectedEOF
	}
	<-n.gate
	header := http.Header{"Cache-Control": {"max-age=60"}}
	return &http.Response{
		StatusCode: 200, Header: header, ContentLength: 4, Body: io.NopCloser(strings.NewReader("body")),
	}, nil
}

// client takes a body, and needs nothing else from upstream.
type client struct {
	Client
	body strings.Builder
}

func (c *client) Write(p []byte) (int, error) { return c.body.Write(p) }
func (*client) Context() context.Context      { return context.Background() }
func (*client) SendBuffered()                 {}

func (c *client) SendRecord(r *store.Record, from, to int64) (int64, error) {
	return r.Copy(c, from, to)
}

func TestMissesShareOneFetchAlongTheRoute(t *testing.T) {
	s, err := store.Open(store.Config{
		Dirs: []string{t.TempDir()}, Memory: 1 << 20, Evict: evict.Config{Capacity: 1 << 24},
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { s.Close() })
	members, err := peers.NewMembership(nodeinfo.Assignment{Name: "edge"})
	if err != nil {
		t.Fatal(err)
	}
	n := &network{gate: make(chan struct{})}
	x := &Fetcher{
		Running: t.Context(), Index: object.NewIndex(s, object.Config{}), Policy: n, Router: n, ToPeer: n,
		Directory: n,
		Meter:     observe.NewMeter(t.Context(), nil), Now: time.Now, PeerTimeout: time.Minute, Capacity: 1 << 24,
	}
	wanted := target.Target{Base: "http://o.test", URI: "/a", URL: "http://o.test/a", Key: "http://o.test/a"}
	q := x.NewRequest(members.Current(), wanted, http.Header{}, Asker{})
	f, leads := x.Join(q, Options{})
	if second, alsoLeads := x.Join(q, Options{}); !leads || alsoLeads || second != f {
		t.Fatal("two misses do not share a fetch")
	}
	close(n.gate)
	<-f.Ready
	if f.Err != nil || f.Answer.From != observe.Remote || !slices.Equal(n.asked, []string{"dead", "live"}) {
		t.Fatalf("asked %v, and got an answer from %q, %v", n.asked, f.Answer.From, f.Err)
	}
	for _, a := range []Answer{f.Follow(), f.Answer} {
		var c client
		r := x.NewReader(&c, a)
		if err := r.Send(semantics.Span{To: 4}); err != nil || c.body.String() != "body" {
			t.Errorf("read %q, %v", c.body.String(), err)
		}
		r.Close()
	}
	if o, _ := x.Index.Lookup(wanted.Key, "", nil); o == nil {
		t.Error("the object was not stored")
	}
}

// A fetch with number 7 may be waiting for this one, which must therefore not come to wait for it.
func TestASecondLookupGivesAFetchNoHigherNumber(t *testing.T) {
	own := newSequence()
	own.noteHop(peers.Hop{Kind: peers.CopyHop, Sequence: 5})
	if again := own.noteHop(peers.Hop{Kind: peers.CopyHop, Sequence: 9}); again.Sequence != 5 {
		t.Errorf("the fetch asks with number %d", again.Sequence)
	}
}
