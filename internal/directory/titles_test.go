package directory

import (
	"encoding/hex"
	"slices"
	"testing"

	"huecache/internal/address"
	"huecache/internal/policy/worth"
)

const (
	film        = address.Hash(0x123456789abc)
	segmentSize = 100_000
)

func hasTitles(m Message) bool {
	return len(m.Views) > 0 || m.Lookup != nil && m.Lookup.Title != 0 ||
		slices.ContainsFunc(m.Reports, func(r Report) bool { return r.Title != 0 })
}

// newTitleRow has the last node as the home of everything.
func newTitleRow(t testing.TB, size int, capacity int64, older ...address.Node) *row {
	r := newRow(t, size, capacity, 1<<20)
	r.older, r.network.Homes = older, slices.Repeat([]address.Node{address.Node(size)}, Slices)
	for _, p := range r.network.Peers {
		r.start(p.ID, capacity, 1<<20)
	}
	return r
}

func segment(title address.Hash, number int) (worth.Copy, Key) {
	c := worth.Copy{Object: uint64(title)<<12 + uint64(number), Label: uint64(title), Size: segmentSize}
	k := KeyOf(c.Object, c.Label)
	k.Grouped = true
	return c, k
}

// watch has a node serve the first segments of a title to a viewer of another node, or of its own.
func (r *row) watch(server, viewer address.Node, title address.Hash, segments int) {
	for number := range segments {
		c, k := segment(title, number)
		r.serve(server, c, Lookup{Key: k, Requested: true, Viewer: viewer})
		r.tick(Tick)
	}
}

func (r *row) expect(title address.Hash, keepers, local []address.Node) {
	r.t.Helper()
	if l := r.located[title]; !l.SteersLike(&Location{Keepers: keepers, Local: local}) {
		r.t.Errorf("the keepers are %v and the local nodes %v, want %v and %v", l.Keepers, l.Local, keepers, local)
	}
}

func TestATitleIsLocatedWithinATickOfEarningItAndOfLosingItsCopy(t *testing.T) {
	r := newTitleRow(t, 4, 100*segmentSize)
	r.watch(2, 2, film, 1)
	r.expect(film, nil, nil)
	r.watch(2, 2, film, 3)
	r.expect(film, []address.Node{2}, nil)
	if got := r.members[0].Keeper(film); got != 2 || r.members[1].Keeper(film) != address.AnyNode {
		t.Errorf("node 1 would ask node %d", got)
	}
	r.settle()
	r.members[1].credit = 0 // no request pays for the message
	for number := range 3 {
		c, _ := segment(film, number)
		r.members[1].Remove(c.Object)
	}
	r.tick(Tick)
	r.expect(film, nil, nil)
}

func TestASingleObjectIsLocatedAtItsSecondRequest(t *testing.T) {
	r := newTitleRow(t, 3, 100*segmentSize)
	for title, size := range map[address.Hash]int64{film: 2 * LeastBytes, film + 1: 1000} {
		c := worth.Copy{Object: uint64(title), Label: uint64(title), Size: size}
		for range 2 {
			r.expect(title, nil, nil)
			r.serve(1, c, Lookup{Key: KeyOf(c.Object, c.Label), Requested: true})
			r.tick(Tick)
		}
	}
	r.expect(film, []address.Node{1}, nil)
	r.expect(film+1, nil, nil)
}

func TestAnEntryGivesWayWhereViewersMakeACopyWorthKeeping(t *testing.T) {
	r := newTitleRow(t, 4, 100*segmentSize)
	r.watch(1, 1, film, 4)
	r.watch(1, 3, film, 4)
	r.expect(film, []address.Node{1}, []address.Node{3})
	_, k := segment(film, 0)
	if counts := r.members[3].home.find(k.Object).find(3).counts; counts.Sum() == 0 {
		t.Error("the view has not counted at the viewer's node")
	}
	r.watch(3, 3, film, 4)
	r.expect(film, []address.Node{1, 3}, nil)
	if x := r.members[3].Explain(k).Title; len(x.Nodes) != 2 || x.Nodes[1] != (TitleNode{3, Keeper, 1}) {
		t.Errorf("the explanation is %+v", x)
	}
}

func TestAnEntryStaysWhereTheViewersNodeHasBetterCopies(t *testing.T) {
	r := newTitleRow(t, 4, 8*segmentSize)
	for range 30 {
		r.watch(2, 2, film+1, 8)
	}
	r.watch(2, 2, film+2, 8) // its lookups tell the home that node 2 is full
	r.watch(1, 1, film, 4)
	r.watch(1, 2, film, 4)
	r.expect(film, []address.Node{1}, nil)
}

func TestViewersDoNotGoToAKeeperThatWouldFetchMostOfTheTitleFromBehindThem(t *testing.T) {
	r := newTitleRow(t, 9, 100*segmentSize)
	r.watch(1, 1, film, 12)
	r.watch(8, 8, film, 3)
	l := r.located[film]
	if got := r.members[4].Vantage().Server(&l); !slices.Contains(l.Keepers, 8) || got != 5 {
		t.Errorf("node 5 sends its viewers to node %d under %+v", got, l)
	}
}

func TestALongTitleIsWeighedByASample(t *testing.T) {
	const segments = 1000
	r := newTitleRow(t, 3, 2*segments*segmentSize)
	r.watch(1, 1, film, segments)
	r.watch(2, 2, film, segments/20)
	title := r.members[2].home.titles.find(film)
	_, k := segment(film, 0)
	bytes := r.members[2].Explain(k).Title.Bytes
	if len(title.parts) > sampledParts || bytes < 0.6*segments*segmentSize || bytes > 1.5*segments*segmentSize {
		t.Errorf("%d parts stand for %.0f bytes", len(title.parts), bytes)
	}
	r.expect(film, []address.Node{1}, []address.Node{2})
}

func TestFadedTitlesAreForgotten(t *testing.T) {
	r := newTitleRow(t, 2, 10*segmentSize)
	r.watch(1, 1, film, 2)
	r.expect(film, []address.Node{1}, nil)
	for range 200 {
		r.watch(2, 2, film+1, 2)
	}
	r.expect(film, nil, nil)
	if titles := r.members[1].home.titles; len(titles.all) != 1 || titles.find(film+1) == nil {
		t.Errorf("%d titles are followed", len(titles.all))
	}
}

func TestANodeWithoutTitlesIsSentNoneAndIsNoKeeper(t *testing.T) {
	olderHome := newTitleRow(t, 3, 100*segmentSize, 3)
	olderHome.watch(1, 1, film, 4)
	olderHome.watch(1, 2, film, 4)
	olderHome.expect(film, nil, nil)

	olderHolder := newTitleRow(t, 3, 100*segmentSize, 1)
	olderHolder.watch(1, 1, film, 4)
	olderHolder.watch(2, 2, film, 4)
	if keepers := olderHolder.located[film].Keepers; !slices.Equal(keepers, []address.Node{2}) {
		t.Errorf("the keepers are %v", keepers)
	}
}

// The bytes are those that release 0.2.0 writes and reads.
func TestAMessageWithoutTitlesKeepsItsEncoding(t *testing.T) {
	m := Message{
		Asked: 1, Reports: []Report{{Key: Key{Object: 2, Slice: 3}, Held: true, Requests: 1}},
		Lookup: &Lookup{Key: Key{Object: 4, Slice: 5}, Requested: true, Threshold: 2},
	}
	const want = "023f800000" + "0001" + "01" + "0000000000000002" + "0003" + "3f800000" + "0000" +
		"01" + "0000" + "0000000000000004" + "0005" + "40000000"
	if got := hex.EncodeToString(m.Append(nil)); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}
