package peers

import (
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"huecache/internal/address"
	"huecache/internal/cache/observe"
)

// Fields that nodes add for each other. They never reach a client or an origin.
const (
	FieldPrefix = "Huecache-"
	BaseField   = FieldPrefix + "Origin" // the origin's scheme and authority
	ServerField = FieldPrefix + "Server" // the destination of an intercepted flow
	SourceField = FieldPrefix + "Source" // how the peer got its answer
	NodeField   = FieldPrefix + "Node"   // the peer's number
	PulseField  = FieldPrefix + "Pulse"  // marks a 102 that only says that the peer is alive
	// SequenceField marks a request that a home has sent here, and holds the sequence number of its lookup.
	SequenceField = FieldPrefix + "Turn"
	// TermsField holds the sender's target.Target.Terms.
	TermsField = FieldPrefix + "Terms"
	// CountedField says that the sender has told the home of the request.
	CountedField = FieldPrefix + "Counted"

	// PurgeField names the URL to purge, where the request's own cannot.
	PurgeField     = FieldPrefix + "Purge"
	SignatureField = FieldPrefix + "Signature"

	// DirectoryField, in the opening of a link and in its answer, says that it is to carry the directory too.
	DirectoryField = FieldPrefix + "Directory"
	// TitlesField, in that answer, says that the node reads the directory's views and titles.
	TitlesField = FieldPrefix + "Titles"
	// ProtocolField, in the opening of a link and in any answer to it, holds the sender's nodeinfo.Protocol.
	ProtocolField = FieldPrefix + "Protocol"
	// TrialField asks for an answer as long as itself, in place of a link.
	TrialField = FieldPrefix + "Trial"
)

// NoSequence is lower than any sequence number that a home gives.
const NoSequence = 0

// maxHolders bounds the copies that one request tries.
const maxHolders = 3

// ErrRefused says that a hop has replied with an error of its own.
var ErrRefused = errors.New("the peer has no answer")

// HopKind says what is at a hop's address.
type HopKind int

// The kinds.
const (
	OriginHop  HopKind = iota
	ContentHop         // whichever node the switch picks
	HolderHop          // a node to which the plan gives a copy
	ParentHop
	HomeHop // whichever nodes the content's home names; see Home
	CopyHop // one of those
)

// Hop is a place to ask. The zero value is the origin.
type Hop struct {
	Kind HopKind
	Addr string
	Node address.Node // of a holder; for a HomeHop, the fetcher that has been tried
	// StoredOnly forbids it to fetch on our behalf.
	StoredOnly bool
	// Foreign marks a cache that other ISPs share. It is told no client's address.
	Foreign bool
	// Again marks a HomeHop that follows the sources of another, and AfterKeeper one that follows a title's keeper.
	Again, AfterKeeper bool
	// Sequence is the number that the home gave the lookup which named a CopyHop. It is
	// NoSequence for a keeper, which is asked before the home has answered.
	Sequence uint32
}

// Miss is a request that other caches may answer.
type Miss struct {
	Network *Network
	Name    address.Name
	Tag     address.Mask // from the URL; 0 leaves it to the plan
	// Steered is set if a switch has picked this node, and SkipPeers if a home has,
	// or the peers have failed.
	Steered, SkipPeers, OnlyIfCached bool
}

// Route lists the hops to try, in order: Peers, and then Upward, which ends with the origin.
type Route struct{ Peers, Upward []Hop }

// Sender says who has answered at a hop.
type Sender struct {
	Node address.Node // 0 unless it is a node of this network
	From observe.Source
}

// PlanRouter routes a miss by what the controller has said.
type PlanRouter struct {
	// Usable, if set, leaves out the hops that cannot be reached.
	Usable func(w *Network, addr string) bool
}

// Route asks the home, or else the content address and the planned holders; then the parent and the origin.
func (r PlanRouter) Route(m Miss) (route Route) {
	w := m.Network
	if w.Parent != "" && !m.OnlyIfCached && (r.Usable == nil || r.Usable(w, w.Parent)) {
		// The parent gets a copy of just what some network below it keeps.
		route.Upward = []Hop{{Kind: ParentHop, Addr: w.Parent, StoredOnly: !w.Keeps(m.Name), Foreign: w.atExchange}}
	}
	route.Upward = append(route.Upward, Hop{Kind: OriginHop})
	switch {
	case m.SkipPeers || !w.Cooperates():
	case w.Directory != nil:
		route.Peers = []Hop{{Kind: HomeHop}}
	case !m.Steered:
		route.Peers = r.taggedHops(w, m.Name, m.Tag)
	}
	return route
}

// PlannedHops lists the content address, unless the content is kept here, and the planned holders.
func (r PlanRouter) PlannedHops(w *Network, name address.Name) []Hop { return r.taggedHops(w, name, 0) }

func (r PlanRouter) taggedHops(w *Network, name address.Name, tag address.Mask) (hops []Hop) {
	if !w.Keeps(name) {
		if addr, ok := w.ContentAddress(name, tag); ok {
			hops = append(hops, Hop{Kind: ContentHop, Addr: addr})
		}
	}
	holders := w.Holders[name.Hash]
	for _, node := range holders[:min(len(holders), maxHolders)] {
		if node != w.Node {
			hops = append(hops, Hop{Kind: HolderHop, Addr: w.HostAddress(node), Node: node, StoredOnly: true})
		}
	}
	return slices.DeleteFunc(hops, func(h Hop) bool {
		return h.Addr == "" || r.Usable != nil && !r.Usable(w, h.Addr)
	})
}

// Classify finds out who has answered, and refuses a peer's own errors.
func (PlanRouter) Classify(h Hop, r *http.Response) (Sender, error) {
	if h.Kind == OriginHop {
		return Sender{From: observe.Origin}, nil
	}
	node, _ := strconv.Atoi(r.Header.Get(NodeField))
	sender := Sender{address.Node(node), observe.Origin}
	source := observe.Source(r.Header.Get(SourceField))
	if source == "" {
		// This is either a node's refusal, or a stock cache.
		if r.StatusCode >= http.StatusInternalServerError ||
			r.StatusCode == http.StatusForbidden || r.StatusCode == http.StatusMisdirectedRequest {
			return sender, ErrRefused
		}
		status := r.Header.Get("Cache-Status") + r.Header.Get("X-Cache-Status")
		says := func(word string) bool { return strings.Contains(status, word) }
		if !says("fwd=") && !says("MISS") && !says("EXPIRED") {
			source = observe.Local
		}
	}
	switch {
	case source == observe.Parent, source == observe.Local && h.Kind == ParentHop:
		sender.From = observe.Parent
	case source == observe.Local:
		sender.From = observe.Remote
	}
	return sender, nil
}
