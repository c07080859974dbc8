package origin

import (
	"crypto/rand"
	"net/http"

	"huecache/internal/cache/etag"
	"huecache/internal/cache/semantics"
	"huecache/internal/cache/target"
)

// dropOwnTags removes the conditions that no origin would know, and that hold for as long as the URL exists.
func dropOwnTags(request http.Header) {
	for _, name := range []string{"If-Range", "If-Match", "If-None-Match"} {
		if etag.IsOwn(request.Get(name)) {
			request.Del(name)
		}
	}
}

// wholeSize returns the size of the body that a response has all or a part of, or -1.
func wholeSize(response *http.Response) int64 {
	switch response.StatusCode {
	case http.StatusOK:
		return response.ContentLength
	case http.StatusPartialContent:
		if _, size, ok := semantics.ParseContentRange(response.Header.Get("Content-Range")); ok {
			return size
		}
	}
	return -1
}

// continues reports whether a response under an immutable rule is of the body with a tag. Each
// mirror has validators of its own, so only the size can tell. Two servers may compress differently.
func continues(response *http.Response, tag string) bool {
	size, ok := etag.ImmutableSize(tag)
	return ok && size == wholeSize(response) && response.Header["Content-Encoding"] == nil
}

// setValidators leaves a response with just those validators that prove two of its parts to be of
// one body. request is the header as the node has it, with its own tags.
func setValidators(request http.Header, a answer, t *target.Target) {
	h, size, rule := a.Header, wholeSize(a.Response), t.Rule
	notModified := a.StatusCode == http.StatusNotModified
	switch {
	case !isContent(a.StatusCode):
	case notModified && (rule.Immutable || t.Checked()): // each mirror has a date, and none may contradict the copy
		h.Del("Etag")
		h.Del("Last-Modified")
	case t.Checked():
		h.Set("Etag", etag.Checked(t.Digest.Algorithm, t.Digest.Hex))
	case rule.Immutable && continues(a.Response, request.Get("If-Range")):
		h.Set("Etag", request.Get("If-Range"))
	case rule.Immutable && size >= 0 && h["Content-Encoding"] == nil:
		h.Set("Etag", immutableTag(request, a, t, size))
	case a.redirects != nil && !rule.Immutable:
		h.Del("Etag")
		h.Del("Last-Modified")
	case rule.IgnoreETag && h["Last-Modified"] != nil && h["Content-Encoding"] == nil:
		h.Del("Etag")
	}
}

// immutableTag relies on no promise, since a mirror may have sent a wrong body. Two responses
// share the tag only if one server says that they are the same.
func immutableTag(request http.Header, a answer, t *target.Target, size int64) string {
	version := semantics.StrongValidator(a.Header)
	if version == "" {
		version = rand.Text()
	}
	varies, _ := semantics.VaryNames(a.Header)
	return etag.Immutable(size, t.Key, t.Spelling, semantics.Variant(varies, request), a.server, version)
}
