// Package serve answers a node's clients and peers. Read phases.go first: it lists what happens to a request.
package serve

import (
	"context"
	"net/http"
	"net/netip"
	"strconv"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/fetch"
	"huecache/internal/cache/object"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/peers"
	"huecache/internal/cache/policy"
	"huecache/internal/cache/recent"
	"huecache/internal/cache/target"
	"huecache/internal/protocol/purgelog"
)

// Role says who is at the other end of a listener.
type Role int

// The roles.
const (
	// Client requests come to a reverse or an explicit proxy. A miss asks a peer.
	Client Role = iota
	// Peer requests come from nodes. One that a home has sent never goes on to another peer.
	Peer
	// Direct requests come from clients that a switch has already steered here:
	// they count as demand at the node behind which the client is.
	Direct
	// Intercept requests were addressed to another server; see Listen.
	Intercept
	// Tunnel connections are TLS for another server, and pass through.
	Tunnel
	// background requests are the node's own, and count nowhere.
	background
)

// Policy is told of each use of a content; see policy.Policy.
type Policy interface{ Used(policy.Use) }

// Directory takes the connections over which peers reach this node as a home; see cooperate.Cooperator.
type Directory interface {
	Accept(http.ResponseWriter, *http.Request) error
}

// Purger keeps the network's purges; see peers.Purger.
type Purger interface {
	Purge(ctx context.Context, key string, prefix bool) (peers.PurgeResult, error)
	Adopt(key string, prefix bool) (peers.PurgeResult, error)
	Invalidate(ctx context.Context, keys ...string)
	Answer(from address.Node, call purgelog.Message) (purgelog.Message, error)
	GapFor(sent time.Time) peers.PurgeGap
	CatchUp(context.Context) bool
}

// Handler answers requests from a node's parts. Set the exported fields before
// the first use. It is safe for concurrent use.
type Handler struct {
	Running   context.Context // background requests end with it
	Network   func() *peers.Network
	Resolver  *target.Resolver
	Index     *object.Index
	Fetcher   *fetch.Fetcher
	Policy    Policy
	Purger    Purger
	Directory Directory
	Tunnels   Tunnels
	PeerTLS   *peers.TLS
	// Unreachable reports whether a target's origin is known to be.
	Unreachable func(target.Target) bool
	Meter       *observe.Meter
	AccessLog   *observe.AccessLog // may be nil
	Now         func() time.Time
	// Instance tells this process from every other, whatever their names.
	Instance string

	// These are as in cache.Config.
	Peers                                   []netip.Prefix
	Token                                   string
	IdleTimeout, PeerTimeout, StaleOnOutage time.Duration
	StopTimeout                             time.Duration // zero means DefaultStopTimeout
	MaxConnections                          int

	prefetch prefetchState
	reloads  reloadBudget
	outcomes recent.Map[outcome] // by key
}

// For returns the handler for a role.
func (h *Handler) For(role Role) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, in *http.Request) { h.serve(role, w, in, target.Target{}) })
}

// serve runs the phases. resolved is the request's target if the front has found that, and otherwise zero.
func (h *Handler) serve(role Role, w http.ResponseWriter, in *http.Request, resolved target.Target) {
	r := h.newRequest(role, w, in)
	r.target = resolved
	if role == Peer {
		w.Header().Set(peers.NodeField, strconv.Itoa(int(r.network.Node)))
	} else {
		r.usage = h.newUsage()
		defer r.finish()
	}
	serveRequest(r)
}
