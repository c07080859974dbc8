package h2

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"
	"golang.org/x/net/http2"

	"huecache/internal/cache/observe"
)

// unknown is the length of a body that declares none.
const unknown = -1

// ofHTTP1 are the fields that HTTP/2 forbids.
var ofHTTP1 = []string{"connection", "keep-alive", "proxy-connection", "transfer-encoding", "upgrade"}

// newStream returns nil for a malformed request (RFC 9113 section 8.1.1).
func (c *conn) newStream(f *http2.MetaHeadersFrame) *stream {
	s := &stream{
		conn: c, id: f.StreamID, received: f.StreamEnded(), window: c.streamWindow,
		writable: make(chan struct{}, 1), credit: credit{left: uploadWindow},
	}
	r := http.Request{
		Proto: "HTTP/2.0", ProtoMajor: 2, RemoteAddr: c.model.RemoteAddr, TLS: c.model.TLS,
		Body: http.NoBody, ContentLength: unknown,
	}
	switch {
	case f.Truncated:
		c.noteLimit(observe.RequestHeader)
		s.ownStatus = http.StatusRequestHeaderFieldsTooLarge
	case f.HasPriority() && f.Priority.StreamDep == s.id, !readFields(&r, f), !readTarget(&r, f):
		return nil
	case r.RequestURI == "*":
		s.ownStatus = http.StatusOK
	case r.Header.Get("Expect") != "" && !httpguts.HeaderValuesContainsToken(r.Header["Expect"], "100-continue"):
		s.ownStatus = http.StatusExpectationFailed
	}
	if s.received && r.ContentLength > 0 {
		return nil
	} else if s.received {
		r.ContentLength = 0
	} else {
		r.Body, s.readable = upload{s}, make(chan struct{}, 1)
	}
	if httpguts.HeaderValuesContainsToken(r.Header["Expect"], "100-continue") {
		s.wantsPrompt = true
		delete(r.Header, "Expect")
	}
	ctx, cancel := context.WithCancelCause(c.model.Context())
	s.request, s.cancel = r.WithContext(ctx), cancel
	return s
}

func readFields(r *http.Request, f *http2.MetaHeadersFrame) bool {
	fields := f.RegularFields()
	r.Header = make(http.Header, len(fields))
	for _, field := range fields {
		if slices.Contains(ofHTTP1, field.Name) || field.Name == "te" && field.Value != "trailers" {
			return false
		}
		r.Header.Add(field.Name, strings.Trim(field.Value, " \t"))
	}
	if crumbs := r.Header["Cookie"]; len(crumbs) > 1 {
		r.Header.Set("Cookie", strings.Join(crumbs, "; "))
	}
	if lengths := r.Header["Content-Length"]; lengths != nil {
		length, err := strconv.ParseUint(lengths[0], 10, 63)
		r.ContentLength = int64(length)
		return err == nil && len(lengths) == 1
	}
	return true
}

func readTarget(r *http.Request, f *http2.MetaHeadersFrame) bool {
	scheme, path := f.PseudoValue("scheme"), f.PseudoValue("path")
	r.Method, r.Host = f.PseudoValue("method"), cmp.Or(f.PseudoValue("authority"), r.Header.Get("Host"))
	delete(r.Header, "Host")
	if !httpguts.ValidHeaderFieldName(r.Method) || !httpguts.ValidHostHeader(r.Host) ||
		f.PseudoValue("protocol") != "" || f.PseudoValue("status") != "" {
		return false
	}
	if r.Method == http.MethodConnect {
		r.URL, r.RequestURI = &url.URL{Host: r.Host}, r.Host
		return scheme == "" && path == "" && r.Host != "" && r.Host != "*"
	}
	var err error
	r.URL, err = url.ParseRequestURI(path)
	r.RequestURI = path
	// A space would end the target in HTTP/1.1.
	return err == nil && (scheme == "https" || scheme == "http") && !strings.Contains(path, " ") &&
		(path[0] == '/' || path == "*" && r.Method == http.MethodOptions)
}
