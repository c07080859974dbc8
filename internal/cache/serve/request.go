package serve

import (
	"cmp"
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"huecache/internal/cache/fetch"
	"huecache/internal/cache/object"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/peers"
	"huecache/internal/cache/semantics"
	"huecache/internal/cache/target"
)

// request is what the phases know of one request. It belongs to the handler's goroutine.
type request struct {
	writer
	network    *peers.Network
	client     netip.Addr
	traits     traits
	target     target.Target
	directives semantics.Directives
	forward    http.Header // see forwarded
	source     observe.Source
	cut        observe.Cause

	steered    bool   // a switch has picked this node
	referred   bool   // a home has, so no further peer is asked
	sequence   uint32 // the number that this home has given it
	counted    bool   // the content's home has heard of it
	refreshing bool   // it asks for a new head whatever is stored, and for no body

	// wantsReload says that it would pass an immutable copy, and reloads that it may.
	wantsReload, reloads bool

	// What it has learnt from its earlier rounds.
	skipPeers   bool
	uncollapsed bool // it shares no fetch
	caughtUp    bool // it has waited for the node to learn of the purges that it has missed
	waits       int  // for others' fetches

	// This round's lookup and fetch.
	stored   *object.Object
	purgeGap peers.PurgeGap // why stored may have been purged unknown to this node
	variant  string
	fetch    *fetch.Fetch
	leads    bool
}

func (h *Handler) newRequest(role Role, w http.ResponseWriter, in *http.Request) *request {
	r := &request{
		writer:  writer{ResponseWriter: w, handler: h, role: role, in: in},
		network: h.Network(), client: remoteAddr(in.RemoteAddr), steered: role == Peer || role == Direct,
	}
	for field := range in.Header {
		r.traits |= traitsOf(field)
	}
	if role == Peer {
		sequence, err := strconv.ParseUint(in.Header.Get(peers.SequenceField), 10, 32)
		r.referred, r.sequence = err == nil, uint32(sequence)
	}
	return r
}

func (r *request) Upstream(skipPeers bool) *fetch.Request {
	asker := fetch.Asker{
		Steered: r.steered, Referred: r.referred, Sequence: r.sequence, SkipPeers: skipPeers, Trace: r.trace(),
	}
	if r.role == Direct {
		asker.Viewer = r.network.NodeBehind(r.client)
	}
	// A prefetch has no URL, and an intercepted one is its server's own.
	if r.in.URL != nil && !r.target.Server.IsValid() {
		asker.Tag = r.network.TagIn(r.in.URL.RawQuery)
	}
	return r.handler.Fetcher.NewRequest(r.network, r.target, r.forwarded(), asker)
}

// isDemand reports whether it is for this node to tell the home of the request. Stock
// caches and older nodes tell no home, so their requests count where they are served.
func (r *request) isDemand() bool {
	return r.role.isClient() || r.role == Peer && !r.referred && r.in.Header[peers.CountedField] == nil
}

func (r *request) OnlyIfCached() bool { return r.directives.Has("only-if-cached") }

// sign adds this node to a response's fields, and counts the request.
func (r *request) sign(h http.Header, from observe.Source, detail string) {
	addNode(h, r.network, detail)
	r.localize(h)
	if r.role == Peer && from != observe.Failed {
		h.Set(peers.SourceField, string(from))
		// A busy connection would stay pinned here after the content has moved.
		if w := r.network; !r.referred && w.Cooperates() && !w.Keeps(w.NameOf(r.target.URL)) {
			h.Set("Connection", "close")
		}
	}
	r.source = from
	r.usage.answered(r.target.Account(), from)
	r.handler.countAnswer(r.role, from)
}

// localize keeps a client that uses another name than the origin's from being sent around the cache.
func (r *request) localize(h http.Header) {
	if !r.role.isClient() || r.target.Server.IsValid() || !hasReference(h) ||
		strings.EqualFold(r.in.Host, r.target.Host()) {
		return
	}
	for _, field := range referenceFields {
		value, delay := h.Get(field), ""
		if field == "Refresh" { // as in "5; url=..."
			at := strings.IndexByte(value, '=') + 1
			delay, value = value[:at], value[at:]
		}
		if local, ok := r.target.Local(value); ok {
			h.Set(field, delay+local)
		}
	}
}

// coversError reports whether the stored response may stand in for an error; status 0 is an unreachable origin.
func (r *request) coversError(status int) bool {
	// A stale answer that nobody has asked for needs an unreachable origin (RFC 9111 section 4.2.4).
	var grace time.Duration
	if status == 0 {
		grace = r.handler.StaleOnOutage
	}
	if r.stored == nil || r.purgeGap == peers.Away {
		return false
	}
	return r.stored.Fresh.CoversError(r.directives, r.handler.Now(), grace)
}

// trace returns what records the request's waits for upstream. It may be nil.
func (r *request) trace() *observe.Trace { return r.usage.traceFor(r.handler.AccessLog, r.network) }

// finish counts and logs a client's request.
func (r *request) finish() {
	r.usage.end(&r.target, r.status)
	if r.handler.AccessLog == nil {
		return
	}
	start := r.usage.start
	peer, waited := r.usage.trace.Upstream()
	r.handler.logRequest(&observe.LogLine{
		Time: start, Node: r.network.Name, Client: r.client, Method: r.in.Method, Protocol: r.in.Proto,
		URL: cmp.Or(r.target.Asked(), r.in.RequestURI), Status: cmp.Or(r.status, clientLeft), Bytes: r.written,
		Source: r.source, Seconds: time.Since(start).Seconds(), Referer: r.in.Referer(), UserAgent: r.in.UserAgent(),
		Cut: r.cut, Peer: peer, UpstreamSeconds: waited.Seconds(),
	})
}

func (h *Handler) logRequest(line *observe.LogLine) {
	if !h.AccessLog.Write(line) {
		h.Meter.Reached(observe.AccessLogLines)
	}
}
