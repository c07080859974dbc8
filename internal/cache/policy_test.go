package cache

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/zeebo/xxh3"

	"huecache/internal/address"
	"huecache/internal/layout"
	"huecache/internal/policy/evict"
	"huecache/internal/testenv"
)

func TestControllerDecidesWhatIsKept(t *testing.T) {
	origin := newOrigin(t, static(hello, forAnHour))
	hash := address.HashKey(origin.URL + "/kept")
	for name, c := range map[string]struct {
		policy evict.Policy
		Assignment
		kept bool
	}{
		"placed":      {evict.Placed, Assignment{Placed: map[address.Hash]bool{hash: true}}, true},
		"partition":   {evict.Placed, Assignment{Partitions: []Partition{{Prefix: hash ^ 1, Bits: 40}}}, true},
		"own color":   {evict.Hybrid, Assignment{Color: 2, Tags: map[address.Hash]address.Mask{hash: 6}}, true},
		"other color": {evict.Hybrid, Assignment{Color: 1, Tags: map[address.Hash]address.Mask{hash: 6}}, false},
		"LRU":         {evict.LRU, Assignment{Placed: map[address.Hash]bool{hash: true}}, false},
	} {
		n := newNode(t, origin.URL, Config{Capacity: 4 * layout.Footprint(12), Policy: c.policy, Split: 0.5, Jump: 10})
		check(t, n.Assign(c.Assignment))
		equal(t, name+": fetched before it is asked for", n.Stats().Objects, 0)
		n.fetchPath("/kept")
		for i := range 10 {
			n.fetchPath(fmt.Sprint("/", i))
		}
		equal(t, name+": kept", n.Holds(origin.URL+"/kept"), c.kept)
		equal(t, name+": objects", n.Stats().Objects, 4)
	}
}

func TestPlacementFindsObjectsStoredUnderOtherRules(t *testing.T) {
	origin := newOrigin(t, static(hello, forAnHour))
	n := newNode(t, origin.URL, Config{})
	n.fetchPath("/title/1")
	check(t, n.Assign(Assignment{Site: address.DefaultSite, Rules: address.Rules{Groups: []string{"/title/"}}}))
	n.fetchPath("/title/1").via("hit")
	testenv.Eventually(t, "it is relabelled", func() bool {
		label, _ := n.store.Label(xxh3.HashString128(origin.URL + "/title/1").Bytes())
		return address.Hash(label)&address.MaxHash == address.HashKey(origin.URL+"/title/")
	})
	n.fetchPath("/title/1").is(200, hello).via("hit")
}

func TestPrefetch(t *testing.T) {
	origin := newOrigin(t, static(content(1, 2*chunkSize+1), forAnHour, tagged))
	n := newNode(t, origin.URL, Config{PlacedOnly: true})
	url := origin.URL + "/film"
	check(t, n.Assign(Assignment{
		Placed: map[address.Hash]bool{address.HashKey(url): true}, Prefetch: []string{"nonsense", url},
	}))
	testenv.Eventually(t, "it is fetched", func() bool { return n.Holds(url) })
	equal(t, "requests and demand", n.Stats().Requests+int64(len(n.DrainDemand())), 0)
	n.fetchPath("/unplaced")
	equal(t, "objects", n.Stats().Objects, 1)
}

func TestAdmissionByThresholdAndTimer(t *testing.T) {
	origin := newOrigin(t, static(hello, forAnHour))
	n := newNode(t, origin.URL, Config{Threshold: 3, Timer: time.Minute})
	for _, step := range []struct {
		wait   time.Duration
		stored bool
	}{{0, false}, {0, false}, {2 * time.Minute, false}, {0, false}, {0, true}} {
		n.advance(step.wait)
		n.fetchPath("/").is(200, hello)
		wantIdle(t, n)
		equal(t, "stored", n.Holds(origin.URL+"/"), step.stored)
	}
}

func TestTheAssignmentChoosesEvictionUnlessTheOperatorHas(t *testing.T) {
	origin := newOrigin(t, static(hello, forAnHour))
	for policy, kept := range map[evict.Policy]bool{"": true, evict.Placed: false} {
		n := newNode(t, origin.URL, Config{Capacity: 4 * layout.Footprint(12), Policy: policy})
		n.fetchPath("/often")
		wantIdle(t, n)
		check(t, n.Assign(Assignment{Partitions: []Partition{{}}, Policy: string(evict.Hybrid)}))
		for range 5 {
			n.fetchPath("/often").is(200, hello).via("hit")
		}
		for i := range 6 {
			n.fetchPath(fmt.Sprint("/", i))
			wantIdle(t, n)
		}
		equal(t, fmt.Sprintf("policy %q: kept", policy), n.Holds(origin.URL+"/often"), kept)
		check(t, n.Assign(Assignment{Policy: "of a later release"}))
		equal(t, "objects after a change", n.Stats().Objects, 4)
	}
}

func TestDemandCarriesTheOriginsDelay(t *testing.T) {
	n := newNode(t, newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		time.Sleep(40 * time.Millisecond)
		static(hello, forAnHour)(w, r)
	}).URL, Config{})
	n.fetchPath("/")
	if rows := n.DrainDemand(); len(rows) != 1 || rows[0].OriginDelay < 20 {
		t.Errorf("a miss gave %+v", rows)
	}
	n.fetchPath("/").via("hit")
	equal(t, "the delay of a hit", n.DrainDemand()[0].OriginDelay, 0)
}

func TestATagInTheURLRoutesTheRequest(t *testing.T) {
	w := newTestNetwork(t, 2, Config{}, static(hello, forAnHour))
	w.set(func() { w.owner = 2 })
	for path, want := range map[string]address.Mask{"/a?tag=0011": 12, "/b": 2, "/c?tag=0000": 2} {
		bare, _, _ := strings.Cut(path, "?")
		w.assign(func(a *Assignment) { a.Color, a.Tags = 1, map[address.Hash]address.Mask{w.hash(bare): 2} })
		w.nodes[1].fetchPath(path).is(200, hello)
		w.set(func() { equal(t, path, w.dialled[len(w.dialled)-1], address.Content{Mask: want, Hash: w.hash(bare)}) })
		located, _ := w.nodes[1].Locate(w.origin.URL + path)
		content, _ := address.DefaultSite.Split(located)
		equal(t, "the tag that "+path+" is located by", content.Mask, want)
	}
}
