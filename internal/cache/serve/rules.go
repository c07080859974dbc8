package serve

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"huecache/internal/cache/object"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/peers"
	"huecache/internal/cache/policy"
	"huecache/internal/cache/semantics"
	"huecache/internal/cache/target"
	"huecache/internal/protocol/nodeinfo"
)

// This file holds the rules that the phases and the fast front share.

const loopField = "Cdn-Loop"

// traits are the ways in which a request's fields bear on its answer. The phases
// act on them, and the front answers without them only a request that has none. So a field
// that a phase heeds must have a trait.
type traits uint8

const (
	hasRange traits = 1 << iota
	hasConditions
	hasCredentials
	hasDirectives
	hasPassedCaches
	needsNetHTTP // a body, or another protocol

	wantsPart = hasRange | hasConditions // a range, or nothing unless a condition holds
)

// traitsOf takes a field's canonical name.
func traitsOf(field string) traits {
	switch field {
	case "Range":
		return hasRange
	case "If-None-Match", "If-Modified-Since", "If-Range", "If-Match", "If-Unmodified-Since":
		return hasConditions
	case "Authorization":
		return hasCredentials
	case "Cache-Control", "Pragma":
		return hasDirectives
	case loopField:
		return hasPassedCaches
	case "Content-Length", "Transfer-Encoding", "Expect", "Upgrade":
		return needsNetHTTP
	}
	return 0
}

func (h *Handler) allows(w *peers.Network, role Role, client netip.Addr) bool {
	if role == Peer && (w.IsMemberAddress(client) || nodeinfo.Contains(h.Peers, client)) {
		return true
	}
	return w.Service.Clients.Contains(client)
}

func (role Role) isClient() bool { return role != Peer && role != background }

// countAnswer is called before the client has the first byte of the answer.
func (h *Handler) countAnswer(role Role, from observe.Source) {
	if role == Peer {
		h.Meter.PeerRequests.Add(1)
	} else if role.isClient() {
		h.Meter.Answered(from)
	}
}

// use is a GET that an object answers.
type use struct {
	role   Role
	client netip.Addr
	target target.Target
	object *object.Object
	spans  []semantics.Span // nil for the whole body
	// counted says that a lookup has told the content's home of it.
	counted bool
}

// countUse tells the policy of a request that is demand at this node.
func (h *Handler) countUse(w *peers.Network, u use) {
	t, o := u.target, u.object
	if t.Unverified() {
		return
	}
	c := policy.Content{URL: t.URL, Key: t.Key, Size: max(o.Size, 0)}
	if t.URL == t.Key {
		c.Name = h.Index.Name(o, w.Namer, w.Cooperates())
	} else {
		c.Name = w.NameOf(t.URL)
	}
	used := policy.Use{Content: c, Bytes: c.Size, ByPeer: u.role == Peer, Counted: u.counted}
	if u.spans != nil && o.Size != object.UnknownSize {
		used.Bytes = 0
		for _, s := range u.spans {
			used.Bytes += s.Len()
		}
	}
	if u.role == Direct {
		used.Viewer = w.NodeBehind(u.client)
	}
	h.Policy.Used(used)
}

// hitDetail and secondsLeft make a hit's parameters in Cache-Status.
const hitDetail = "hit; ttl="

// secondsLeft rounds down, so that a stale object's is negative.
func secondsLeft(o *object.Object, now time.Time) int64 {
	left := o.Fresh.Left(now)
	if left < 0 {
		left -= time.Second - 1
	}
	return int64(left / time.Second)
}

func ageSeconds(o *object.Object, now time.Time) int64 { return int64(o.Fresh.Age(now) / time.Second) }

// addNode adds this node to a response's fields. detail is the parameters of Cache-Status.
func addNode(h http.Header, w *peers.Network, detail string) {
	h["Via"] = []string{joinList(h["Via"], "1.1 "+w.ViaName)}
	h["Cache-Status"] = []string{joinList(h["Cache-Status"], w.StatusName+"; "+detail)}
}

// referenceFields are those of a response that may hold a URL of the origin.
var referenceFields = []string{"Location", "Content-Location", "Refresh"}

func hasReference(h http.Header) bool {
	return slices.ContainsFunc(referenceFields, func(field string) bool { return h[field] != nil })
}

func joinList(lines []string, last string) string {
	if len(lines) == 0 {
		return last
	}
	return strings.Join(lines, ", ") + ", " + last
}

func remoteAddr(text string) netip.Addr {
	a, _ := netip.ParseAddrPort(text)
	return a.Addr().Unmap().WithZone("")
}
