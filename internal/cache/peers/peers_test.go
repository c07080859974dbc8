package peers

import (
	"net/http"
	"slices"
	"testing"

	"huecache/internal/address"
	"huecache/internal/cache/observe"
	"huecache/internal/protocol/nodeinfo"
)

func TestRoutes(t *testing.T) {
	m, err := NewMembership(nodeinfo.Assignment{Name: "edge", Parent: "parent.test:81"})
	if err != nil {
		t.Fatal(err)
	}
	if err := m.Assign(nodeinfo.Assignment{
		Site: address.DefaultSite, Node: 1, Placed: map[address.Hash]bool{7: true},
		Holders: map[address.Hash][]address.Node{7: {1, 2}},
	}); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		miss Miss
		want []HopKind
	}{
		{Miss{Name: address.Name{Hash: 8}}, []HopKind{ContentHop, ParentHop, OriginHop}},
		{Miss{Name: address.Name{Hash: 7}}, []HopKind{HolderHop, ParentHop, OriginHop}},
		{Miss{SkipPeers: true, OnlyIfCached: true}, []HopKind{OriginHop}},
	} {
		c.miss.Network = m.Current()
		route := PlanRouter{}.Route(c.miss)
		hops := slices.Concat(route.Peers, route.Upward)
		if !slices.EqualFunc(hops, c.want, func(h Hop, kind HopKind) bool { return h.Kind == kind }) {
			t.Errorf("%+v goes to %+v", c.miss, hops)
		}
	}
}

func TestClassify(t *testing.T) {
	for _, c := range []struct {
		status int
		header http.Header
		want   observe.Source // empty for a refusal
	}{
		{200, http.Header{SourceField: {"local"}}, observe.Remote},
		{503, http.Header{SourceField: {"origin"}}, observe.Origin},
		{200, http.Header{"X-Cache-Status": {"MISS"}}, observe.Origin},
		{200, nil, observe.Remote},
		{503, nil, ""},
	} {
		got, err := PlanRouter{}.Classify(Hop{Kind: ContentHop}, &http.Response{StatusCode: c.status, Header: c.header})
		if (err != nil) != (c.want == "") || err == nil && got.From != c.want {
			t.Errorf("%+v: got %v, %v", c, got, err)
		}
	}
}
