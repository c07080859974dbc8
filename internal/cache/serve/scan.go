package serve

import (
	"bytes"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"huecache/internal/cache/peers"
)

// scanned is what the front has seen of a request.
type scanned struct {
	header string // all of it
	// simple says that it is a GET whose answer from the store depends on the fields below alone.
	simple                                        bool
	uri, host, acceptEncoding, referer, userAgent string
	// A node adds these when it asks another for a copy.
	base, terms, sequence, loop, cacheControl string
}

// plain reports whether a client's request may skip the phases.
func (q *scanned) plain() bool { return q.simple && q.loop == "" && q.cacheControl == "" }

// plainFromPeer reports whether a peer's request may skip the phases. That is one which
// a home has sent here, and which has not passed the process with this name before.
func (q *scanned) plainFromPeer(instance string) bool {
	if !q.simple || q.base == "" || q.cacheControl != "" && q.cacheControl != "only-if-cached" {
		return false
	}
	_, err := strconv.ParseUint(q.sequence, 10, 32)
	return err == nil && !strings.Contains(q.loop, instance)
}

// mayBeTaken reports false once the start of a header shows that it is not for the front.
func mayBeTaken(start []byte) bool {
	begins := func(method string) bool {
		n := min(len(method), len(start))
		return string(start[:n]) == method[:n]
	}
	line, _, whole := bytes.Cut(start, []byte("\n"))
	return (begins("GET ") || begins("HEAD ")) && (!whole || bytes.HasSuffix(line, []byte(" HTTP/1.1\r"))) &&
		!bytes.Contains(start, []byte("\n\n"))
}

// scan reports whether a header is that of an HTTP/1.1 GET or HEAD without a body, and is
// so regular that net/http's server would make no objection beyond those of its parser.
func scan(header []byte) (q scanned, ok bool) {
	q.header = string(header)
	text, whole := strings.CutSuffix(q.header, "\r\n\r\n")
	line, fields, _ := strings.Cut(text, "\r\n")
	method, line, _ := strings.Cut(line, " ")
	q.uri, ok = strings.CutSuffix(line, " HTTP/1.1")
	if !ok || !whole || method != http.MethodGet && method != http.MethodHead {
		return q, false
	}
	q.simple = method == http.MethodGet && plainTarget(q.uri)
	for line := range strings.SplitSeq(fields, "\r\n") {
		name, value, ok := strings.Cut(line, ":")
		if !ok || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) ||
			!q.note(http.CanonicalHeaderKey(name), strings.Trim(value, " \t")) {
			return q, false
		}
	}
	return q, q.host != "" && httpguts.ValidHostHeader(q.host) && !strings.Contains(q.uri, "\n")
}

func plainTarget(uri string) bool {
	if !strings.HasPrefix(uri, "/") || strings.ContainsFunc(uri, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return false
	}
	path, _, _ := strings.Cut(uri, "?")
	_, err := url.PathUnescape(path)
	return err == nil
}

// note takes one field, and reports whether the request is still for the front.
func (q *scanned) note(name, value string) bool {
	var into *string
	switch name {
	case "Host":
		first := q.host == ""
		q.host = value
		return first && value != ""
	case "Accept-Encoding":
		into = &q.acceptEncoding
	case "User-Agent":
		into = &q.userAgent
	case "Referer":
		into = &q.referer
	case peers.BaseField:
		into = &q.base
	case peers.TermsField:
		into = &q.terms
	case peers.SequenceField:
		into = &q.sequence
	case loopField:
		into = &q.loop
	case "Cache-Control":
		into = &q.cacheControl
	case peers.ServerField:
		q.simple = false
		return true
	case "Connection":
		q.simple = q.simple && strings.EqualFold(value, "keep-alive")
		return true
	default:
		traits := traitsOf(name)
		q.simple = q.simple && traits == 0
		return traits&needsNetHTTP == 0
	}
	q.simple = q.simple && *into == "" && value != ""
	*into = value
	return true
}
