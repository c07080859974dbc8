package serve

import (
	"bytes"
	"cmp"
	"errors"
	"net/http"
	"strconv"
	"time"

	"huecache/internal/cache/buffers"
	"huecache/internal/cache/fetch"
	"huecache/internal/cache/object"
	"huecache/internal/cache/observe"
	"huecache/internal/cache/peers"
	"huecache/internal/cache/semantics"
	"huecache/internal/cache/target"
)

// copyBelow is the largest body that is copied beside its header.
const copyBelow = 16 << 10

// plainHit is a fresh object that is stored in one piece, and is sent whole.
type plainHit struct {
	target target.Target
	object *object.Object
	now    time.Time
	start  time.Time // of the request, by the real clock
}

// findPlain is the phases up to serveStored for a plain request. It counts nothing but a use of the record.
// If it finds no hit, it still returns the target, where it has resolved one.
func (f *front) findPlain(c *connection, q *scanned) (hit plainHit, ok bool) {
	h := f.handler
	hit.start = time.Now()
	hit.target, ok = f.resolvePlain(c, q)
	if !ok {
		return plainHit{}, false
	}
	fields := func() http.Header { return http.Header{"Accept-Encoding": {q.acceptEncoding}} }
	o, _ := h.findStored(&hit.target, fields)
	hit.object, hit.now = o, h.Now()
	if o == nil || o.Inline == nil || o.Status != http.StatusOK || o.Fresh.Judge(nil, hit.now) != semantics.Reuse {
		return hit, false
	}
	variesOtherwise := len(o.Varies) > 1 || len(o.Varies) == 1 && o.Varies[0] != "Accept-Encoding"
	// An object with a rendered header has passed before, and its fields are not in the processor's cache.
	refers := o.Rendered.Load() == nil && hasReference(o.Header)
	if variesOtherwise || refers || h.Purger.GapFor(o.Sent) != peers.NoGap {
		return hit, false
	}
	return hit, o.Inline.Check(0, o.Size) == nil
}

// resolvePlain returns the target of a plain request. It reports false for any other request, and for
// any that the phases might refuse.
func (f *front) resolvePlain(c *connection, q *scanned) (target.Target, bool) {
	h, role := f.handler, f.options.Role
	switch {
	case f.options.Handler != nil:
	case role == Client || role == Direct:
		if q.plain() && h.allows(h.Network(), role, c.client) {
			return h.Resolver.ForHost(q.host, q.uri)
		}
	case role == Peer:
		if q.plainFromPeer(h.Instance) && h.isAdmittedPeer(c) {
			t, ok := h.Resolver.ForBase(q.base, q.uri)
			return t, ok && t.Terms() == q.terms
		}
	}
	return target.Target{}, false
}

// isAdmittedPeer reports whether a connection to the peer port is sure to pass checkClient and requireTLS.
func (h *Handler) isAdmittedPeer(c *connection) bool {
	if c.secure == nil {
		w := h.Network()
		return !w.RefusesPlain() && h.allows(w, Peer, c.client)
	}
	_, certified := peers.Certified(c.secure)
	return certified && h.PeerTLS.Verify(c.secure) == nil
}

// answerPlain writes a hit, and reports whether the connection is still good.
func (f *front) answerPlain(c *connection, q *scanned, hit *plainHit) bool {
	h, w, o := f.handler, f.handler.Network(), hit.object
	h.countAnswer(f.options.Role, observe.Local)
	if f.options.Role == Peer { // the node that asks counts the demand and the bytes, and logs the request
		_, _, ok := f.sendPlain(c, q, hit)
		return ok
	}
	h.Meter.ClientBytes.Add(o.Size)
	h.countUse(w, use{role: f.options.Role, client: c.client, target: hit.target, object: o})
	firstByte := time.Since(hit.start)
	sent, cut, ok := f.sendPlain(c, q, hit)
	delivery := observe.Delivery{Account: hit.target.Account(), Source: observe.Local, Bytes: sent}
	h.Meter.CountResponse(delivery, o.Status, firstByte)
	if h.AccessLog != nil {
		h.logRequest(&observe.LogLine{
			Time: hit.start, Node: w.Name, Client: c.client, Method: http.MethodGet, URL: hit.target.Asked(),
			Protocol: "HTTP/1.1", Status: o.Status, Bytes: sent, Cut: cut, Source: observe.Local,
			Seconds: time.Since(hit.start).Seconds(), Referer: q.referer, UserAgent: q.userAgent,
		})
	}
	return ok
}

// sendPlain writes the response. It returns the bytes of the body that were sent, why
// the node has cut the response if it has, and whether the response is whole.
func (f *front) sendPlain(c *connection, q *scanned, hit *plainHit) (sent int64, cut observe.Cause, ok bool) {
	h, w, o := f.handler, f.handler.Network(), hit.object
	var err error
	if body, inMemory := o.Inline.Bytes(); inMemory && len(body) <= copyBelow {
		buffer := buffers.Take(maxPending + o.Size)
		header := hit.appendHeader(buffer.Bytes[:0], w, f.options.Role)
		sent, err = o.Size, c.send(append(header, body...), nil)
		buffer.Release()
	} else {
		c.pending = hit.appendHeader(c.pending, w, f.options.Role)
		sent, err = c.sendRecord(o.Inline, 0, o.Size)
	}
	if errors.Is(err, object.ErrGone) {
		sent, err = f.finishPlain(c, q, hit, sent)
	}
	if err != nil {
		cut = h.noteCut(c.ctx, err, c.client, hit.target.Asked(), sent)
	}
	return sent, cut, err == nil
}

// finishPlain sends the rest of a hit whose record was lost, from upstream. It returns the bytes sent in all.
func (f *front) finishPlain(c *connection, q *scanned, hit *plainHit, sent int64) (int64, error) {
	h, o := f.handler, hit.object
	in := c.newRequest([]byte(q.header))
	if in == nil {
		return sent, object.ErrGone
	}
	if f.options.Role.isClient() {
		h.Meter.ClientBytes.Add(sent - o.Size) // the request counts the rest
	}
	w := &response{c: c, in: in, begun: true, left: o.Size - sent}
	r := h.newRequest(f.options.Role, w, in)
	r.target = hit.target
	body := h.Fetcher.NewReader(r, fetch.Answer{Object: o, From: observe.Local})
	defer body.Close()
	err := body.Send(semantics.Span{From: sent, To: o.Size})
	return sent + r.written, cmp.Or(err, w.FlushError())
}

// appendHeader writes what respond would for the same hit.
func (hit *plainHit) appendHeader(out []byte, w *peers.Network, role Role) []byte {
	o := hit.object
	rendered := o.Rendered.Load()
	if rendered == nil || rendered.Node != w.Name {
		fields := o.Header.Clone()
		describe(fields, o, o.Status, nil)
		addNode(fields, w, hitDetail)
		text := bytes.NewBufferString("HTTP/1.1 200 OK\r\n")
		_ = fields.WriteSubset(text, map[string]bool{"Age": true, "Cache-Status": true}) // a buffer takes everything
		text.WriteString("Cache-Status: " + fields.Get("Cache-Status"))
		rendered = &object.Rendered{Node: w.Name, Text: text.Bytes()}
		o.Rendered.Store(rendered)
	}
	out = strconv.AppendInt(append(out, rendered.Text...), secondsLeft(o, hit.now), 10)
	out = strconv.AppendInt(append(out, "\r\nAge: "...), ageSeconds(o, hit.now), 10)
	if role == Peer {
		out = append(out, "\r\n"+peers.SourceField+": "+string(observe.Local)+"\r\n"+peers.NodeField+": "...)
		out = strconv.AppendInt(out, int64(w.Node), 10)
	}
	return append(out, "\r\n\r\n"...)
}
