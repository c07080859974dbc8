package peers

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

	"huecache/internal/address"
	"huecache/internal/directory"
	"huecache/internal/protocol/nodeinfo"
)

// Kind says what a peer has turned out to be.
type Kind int

// The kinds.
const (
	Unknown Kind = iota
	Native       // it takes links, and keeps a log of purges
	Older        // release 0.1.0, which does neither
	Stock        // another program
)

// Link is what a node knows of the way to a peer; see package health.
type Link struct {
	Kind Kind
	// Failing is set once an attempt has failed, or a probe is overdue.
	Failing bool
	// Since is when the peer began to answer without a break, and Heard when it last did.
	Since, Heard time.Time
	RoundTrip    time.Duration
}

// knownMembers stands in for the list that an older controller does not send: every node that has been up.
func knownMembers(before *Network, a nodeinfo.Assignment) (members []nodeinfo.Member) {
	if before != nil && before.Site == a.Site {
		members = slices.Clone(before.Members)
	}
	for _, node := range a.Peers {
		if !slices.ContainsFunc(members, func(m nodeinfo.Member) bool { return m.Node == node }) {
			members = append(members, nodeinfo.Member{Node: node})
		}
	}
	return members
}

// Member finds a cache of the network.
func (w *Network) Member(node address.Node) (nodeinfo.Member, bool) {
	m, ok := w.members[node]
	return m, ok
}

// NewRequest returns a request to a peer, signed for a purpose.
func (w *Network) NewRequest(method string, to address.Node, purpose string) *http.Request {
	return &http.Request{
		Method: method, URL: &url.URL{Scheme: "http", Host: w.HostAddress(to), Path: "/"},
		Header: http.Header{
			NodeField:      {strconv.Itoa(int(w.Node))},
			SignatureField: {Signature(w.PeerKey, signedName(purpose, w.Node, to), time.Now().Unix())},
			// A node that does not know the purpose refuses this, and troubles no origin.
			BaseField: {"-"},
		},
	}
}

// NewLinkRequest returns the request that opens a link. Its method is one that a stock cache refuses by itself.
func (w *Network) NewLinkRequest(to address.Node) *http.Request {
	r := w.NewRequest(http.MethodTrace, to, directory.Protocol)
	r.Header.Set("Connection", "Upgrade")
	r.Header.Set("Upgrade", directory.Protocol)
	SetProtocol(r.Header)
	return r
}

// SetProtocol names this release's version of the protocol in a message to a peer.
func SetProtocol(h http.Header) { h.Set(ProtocolField, strconv.Itoa(nodeinfo.Protocol)) }

// ProtocolOf returns the version that a peer's message names, or 0.
func ProtocolOf(h http.Header) int {
	version, _ := strconv.Atoi(h.Get(ProtocolField))
	return version
}

func signedName(purpose string, from, to address.Node) string {
	return fmt.Sprintf("%s %d %d", purpose, from, to)
}

// Sender returns the member that has sent a request from NewRequest. Clients may reach the peer port too.
func (w *Network) Sender(r *http.Request, purpose string) (address.Node, error) {
	number, _ := strconv.ParseUint(r.Header.Get(NodeField), 10, 16)
	from := address.Node(number)
	m, known := w.Member(from)
	name, certified := Certified(r.TLS)
	switch {
	case !known || from == w.Node:
		return from, errors.New("the sender is not in this node's network")
	case certified && name == m.Name:
	case certified && m.Name != "":
		return from, errors.New("the sender has another node's certificate")
	case !certified && w.RefusesPlain():
		return from, ErrPlain
	case !w.Signed(signedName(purpose, from, w.Node), r.Header.Get(SignatureField)):
		return from, errors.New("the signature is wrong; check that the nodes' clocks agree")
	}
	return from, nil
}
