package fetch

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"slices"
	"strconv"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/origin"
	"huecache/internal/cache/peers"
	"huecache/internal/cache/semantics"
	"huecache/internal/cache/target"
)

// judgedHere are the fields that the node applies to the response itself.
var judgedHere = []string{"Range", "If-Range", "If-None-Match", "If-Modified-Since", "If-Match", "If-Unmodified-Since"}

// Interim is a 1xx response.
type Interim struct {
	Status int
	Header http.Header
}

// Request is all that it takes to ask for an object. It holds nothing of the
// client's connection, and serves one fetch, fill or transfer.
type Request struct {
	fetcher *Fetcher
	target  target.Target
	header  http.Header
	name    address.Name
	route   peers.Route
	asker   Asker

	need peers.Need
	// home is set while a fetch runs, if the node keeps a directory.
	home peers.Home
	// asking, if set, hears of each hop before it is asked, and may change it.
	asking func(peers.Hop) peers.Hop
}

// Asker says where a request has been before.
type Asker struct {
	// Steered says that a switch has picked this node, and Referred that a home has.
	Steered, Referred bool
	Sequence          uint32 // the number that the home has given it
	// SkipPeers leaves only the parent and the origin.
	SkipPeers bool
	// Tag is the color tag in the client's URL, or 0.
	Tag address.Mask
	// Viewer is the node behind which a direct client is, or AnyNode for this one.
	Viewer address.Node
	// Trace, if set, records the waits for homes, peers and the origin.
	Trace *observe.Trace
}

// NewRequest chooses the route of a miss. forwarded is the client's fields as they go upstream.
func (x *Fetcher) NewRequest(w *peers.Network, t target.Target, forwarded http.Header, asker Asker) *Request {
	q := &Request{fetcher: x, target: t, header: maps.Clone(forwarded), name: w.NameOf(t.URL), asker: asker}
	q.need.Steered, q.need.Viewer = asker.Steered, asker.Viewer
	for _, field := range judgedHere {
		delete(q.header, field)
	}
	q.header.Set("Accept-Encoding", semantics.Coding(q.header["Accept-Encoding"]))
	// After a purge, other caches may still have what this one has just dropped.
	if t.Unverified() || q.header["Authorization"] != nil && !t.SharesAuthorized() ||
		x.Index.Purges.Lately(t.Key, x.Now()) {
		q.route.Upward = []peers.Hop{{Kind: peers.OriginHop}}
		return q
	}
	q.route = x.Router.Route(peers.Miss{
		Network: w, Name: q.name, Steered: asker.Steered, SkipPeers: asker.SkipPeers || asker.Referred,
		OnlyIfCached: semantics.RequestDirectives(q.header).Has("only-if-cached"), Tag: asker.Tag,
	})
	return q
}

// asksHome reports whether the peers to ask are still to be learnt.
func (q *Request) asksHome() bool {
	return len(q.route.Peers) > 0 && q.route.Peers[0].Kind == peers.HomeHop
}

// first asks until one hop answers, and also returns the hops that are left for
// resuming. Planned peers are asked in a fetch of their own; see fetchKey.
func (q *Request) first(ctx context.Context, extra http.Header, interims chan<- Interim) (*reply, []peers.Hop, error) {
	anyReply := func(*reply) error { return nil }
	if len(q.route.Peers) == 0 || q.asksHome() {
		return q.walk(ctx, slices.Concat(q.route.Peers, q.route.Upward), extra, interims, anyReply)
	}
	r, rest, err := q.walk(ctx, q.route.Peers, extra, interims, anyReply)
	if failure, ok := errors.AsType[*Failure](err); ok {
		return nil, nil, failure
	}
	if err != nil {
		return nil, nil, ErrNoPeer
	}
	return r, slices.Concat(rest, q.route.Upward), nil
}

// sources asks the home for the hops that a HomeHop stands for.
func (q *Request) sources(h peers.Hop) []peers.Hop {
	home := q.home
	if home == nil {
		home = q.fetcher.Directory.Begin(q.target.Key, q.name)
		if home == nil {
			return nil
		}
		defer home.End()
	}
	defer q.asker.Trace.Lookup(time.Now())
	return home.Sources(q.need, h)
}

// walk returns the first reply that passes a check, and the hops after its own.
// Every upstream request for an object, first or resumed, is sent from this loop.
func (q *Request) walk(
	ctx context.Context, hops []peers.Hop, extra http.Header, interims chan<- Interim, check func(*reply) error,
) (*reply, []peers.Hop, error) {
	err := errNoSource
	for ; len(hops) > 0 && ctx.Err() == nil; hops = hops[1:] {
		for hops[0].Kind == peers.HomeHop { // the origin always follows it
			hops = slices.Concat(q.sources(hops[0]), hops[1:])
		}
		hop := hops[0]
		if q.asking != nil {
			hop = q.asking(hop)
		}
		var r *reply
		began := time.Now()
		r, err = q.ask(q.asker.Trace.WatchDials(ctx), hop, extra, interims)
		q.traceHop(hop, began, r, err)
		if failure, ok := errors.AsType[*Failure](err); ok { // the next hop would meet the same
			return nil, nil, failure
		}
		if err != nil {
			continue
		}
		err = check(r)
		if err == nil {
			return r, hops[1:], nil
		}
		r.close()
	}
	return nil, hops, err
}

// traceHop records the outcome of ask.
func (q *Request) traceHop(h peers.Hop, began time.Time, r *reply, err error) {
	var response *http.Response
	node := h.Node
	if err == nil {
		response, node = r.Response, r.Node
	}
	if h.Kind == peers.OriginHop {
		q.asker.Trace.AskedOrigin(q.target.Host(), began, response, err)
	} else {
		q.asker.Trace.AskedPeer(node, h.Addr, began, response, err)
	}
}

func (q *Request) message(ctx context.Context, h peers.Hop, extra http.Header) *http.Request {
	t := q.target
	r := (&http.Request{Method: http.MethodGet, Header: q.header}).WithContext(ctx)
	r.URL, r.Host = t.Upstream()
	if len(extra) > 0 || h.Kind != peers.OriginHop {
		r.Header = maps.Clone(r.Header)
		maps.Copy(r.Header, extra)
	}
	if h.Kind == peers.OriginHop {
		return r
	}
	r.URL.Scheme, r.URL.Host = "http", h.Addr
	r.Header.Set(peers.BaseField, t.Base)
	if terms := t.Terms(); terms != "" {
		r.Header.Set(peers.TermsField, terms)
	}
	if t.Server.IsValid() {
		r.Header.Set(peers.ServerField, t.Server.String())
	}
	if h.Kind == peers.CopyHop {
		r.Header.Set(peers.SequenceField, strconv.FormatUint(uint64(h.Sequence), 10))
	} else if q.asksHome() && h.Kind != peers.ParentHop {
		r.Header.Set(peers.CountedField, "1")
	}
	if h.Foreign {
		r.Header.Del("X-Forwarded-For")
	}
	if h.StoredOnly {
		r.Header["Cache-Control"] = append(slices.Clip(r.Header["Cache-Control"]), "only-if-cached")
	}
	return r
}

// ask sends one request, and returns the reply once its header has come.
func (q *Request) ask(ctx context.Context, h peers.Hop, extra http.Header, interims chan<- Interim) (*reply, error) {
	x := q.fetcher
	r := &reply{fetcher: x, hop: h, account: q.target.Account(), timeout: x.OriginTimeout}
	transport := x.ToOrigin
	if h.Kind != peers.OriginHop {
		transport, r.timeout = x.ToPeer, x.PeerTimeout
	}
	ctx, r.cancel = context.WithCancelCause(origin.For(ctx, q.target))
	timeout, deadline := r.timeout, time.Now().Add(2*x.OriginTimeout)
	r.watchdog = time.AfterFunc(timeout, func() { r.cancel(ErrStalled) })
	onInterim := func(status int, header textproto.MIMEHeader) error {
		if time.Now().Before(deadline) {
			r.watchdog.Reset(timeout)
		}
		if status != http.StatusContinue && header[peers.PulseField] == nil {
			fields := http.Header(header).Clone()
			CleanResponse(fields, x.Now())
			select {
			case interims <- Interim{status, fields}:
			default:
			}
		}
		return nil
	}
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{Got1xxResponse: onInterim})
	asked := time.Now()
	response, err := transport.RoundTrip(q.message(ctx, h, extra))
	r.watchdog.Stop()
	if err != nil {
		if h.Kind != peers.OriginHop && !errors.Is(context.Cause(ctx), context.Canceled) {
			x.Meter.PeerFailures.Add(1)
			x.Meter.Warn("no answer from a peer", "peer", h.Addr, "error", err)
		}
		r.cancel(nil)
		return nil, err
	}
	if h.Kind == peers.OriginHop && x.Timed != nil && response.StatusCode < http.StatusBadRequest {
		x.Timed(q.name, time.Since(asked))
	}
	r.Response = response
	if err := q.classify(r); err != nil {
		r.close()
		return nil, err
	}
	return r, nil
}

// classify finds out who has sent a reply and cleans its fields, or says why it is of no use.
func (q *Request) classify(r *reply) (err error) {
	x := q.fetcher
	switch failure := failureAtPeer(r.hop, r.Response, x.Now()); {
	case failure != nil:
		return failure
	case r.StatusCode < http.StatusOK:
		return fmt.Errorf("unexpected status %d", r.StatusCode)
	case r.StatusCode == http.StatusProxyAuthRequired:
		return ErrProxyLogin
	}
	r.Sender, err = x.Router.Classify(r.hop, r.Response)
	if err != nil {
		return err
	}
	CleanResponse(r.Header, x.Now())
	if MeantForCDN(q.target, r.Header) {
		if r.From != observe.Origin {
			return errors.New("another cache has kept the response by a field that does not bind this one")
		}
		delete(r.Header, semantics.TargetedField)
	}
	return nil
}

// MeantForCDN reports whether a response has a site's own CDN-Cache-Control although the node has only
// intercepted the request, and so does not act for that site. Under a rule, package origin sees to that field.
func MeantForCDN(t target.Target, h http.Header) bool {
	return t.Server.IsValid() && t.Rule.Rule == nil && h[semantics.TargetedField] != nil
}
