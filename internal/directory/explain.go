package directory

import (
	"cmp"
	"slices"

	"huecache/internal/address"
)

// Explanation is what a home knows of an object. Its time is the turnover: that in
// which the clients ask for as many bytes as all caches hold.
type Explanation struct {
	// Rate is the requests that the home expects in a turnover, at all nodes.
	Rate    float64  `json:"rate"`
	Holders []Holder `json:"holders"`
	// Title is nil unless the home follows the object's title.
	Title *TitleExplanation `json:"title,omitempty"`
}

// Holder says why a copy is kept.
type Holder struct {
	Node address.Node `json:"node"`
	// Value is the cost that each byte of the copy saves in a turnover.
	Value float64 `json:"value"`
	// Fetching marks a node that is fetching the object and is not expected to keep it.
	Fetching bool `json:"fetching,omitempty"`
	// Serves lists the nodes for which no source is cheaper.
	Serves []address.Node `json:"serves"`
}

// Explain tells what this node knows of an object as its home.
func (m *Member) Explain(k Key) (x Explanation) {
	h := m.home
	x.Title = h.titles.explain(k.Title)
	e := h.find(k.Object)
	if e == nil {
		return x
	}
	for _, rate := range h.forecast.rates(nil, h.view, e) {
		x.Rate += float64(rate.Sum())
	}
	for i := range e.nodes {
		if n := &e.nodes[i]; h.holds(n) {
			value := h.valuer.valueAt(h, e, h.indexOf(n.node)).Sum()
			x.Holders = append(x.Holders, Holder{Node: n.node, Value: float64(value), Fetching: n.fetching})
		}
	}
	slices.SortFunc(x.Holders, func(a, b Holder) int { return cmp.Compare(a.Node, b.Node) })
	for _, p := range h.Peers {
		for _, source := range append([]address.Node{p.ID}, h.sources(e, p.ID, Lookup{})...) {
			if i := slices.IndexFunc(x.Holders, func(c Holder) bool { return c.Node == source }); i >= 0 {
				x.Holders[i].Serves = append(x.Holders[i].Serves, p.ID)
				break
			}
		}
	}
	return x
}

// TitleExplanation says why a title is located where it is, or is not located.
type TitleExplanation struct {
	// Bytes is what has lately been asked for of the title, at all nodes.
	Bytes float64 `json:"bytes"`
	// Nodes has those that hold any of it, or serve it to their own viewers.
	Nodes []TitleNode `json:"nodes"`
}

// TitleNode is one node's part in a title.
type TitleNode struct {
	Node address.Node `json:"node"`
	Role Role         `json:"role,omitempty"`
	// Share is the part of the title's Bytes that are for objects which the node holds.
	Share float64 `json:"share"`
}

func (ts *titles) explain(hash address.Hash) *TitleExplanation {
	t := ts.find(hash)
	if t == nil {
		return nil
	}
	s := ts.survey(t)
	x := &TitleExplanation{Bytes: float64(s.bytes)}
	for i, p := range ts.Peers {
		if s.held[i] > 0 || s.roles[i] != "" {
			x.Nodes = append(x.Nodes, TitleNode{Node: p.ID, Role: s.roles[i], Share: float64(s.held[i] / s.bytes)})
		}
	}
	return x
}
