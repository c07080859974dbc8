package origin

import (
	"net/http"

	"huecache/internal/cache/etag"
)

// FromPeers is the transport to other caches, with the parts of a rule that bear on their responses too.
type FromPeers struct {
	Next http.RoundTripper
	Warn Warn
}

// RoundTrip implements http.RoundTripper.
func (x FromPeers) RoundTrip(r *http.Request) (*http.Response, error) {
	t := targetOf(r)
	if t == nil {
		return x.Next.RoundTrip(r)
	}
	// The peer may have its copy from another mirror, and so under another tag.
	held := r.Header.Get("If-Range")
	if etag.IsOwn(held) {
		r = r.Clone(r.Context())
		r.Header.Del("If-Range")
	}
	response, err := x.Next.RoundTrip(r)
	if err != nil {
		return nil, err
	}
	if continues(response, held) && etag.IsOwn(response.Header.Get("Etag")) {
		response.Header.Set("Etag", held)
	}
	// A stock cache has no rules, and a peer may still be receiving the body.
	if t.Checked() {
		if err := checkDigest(r, response, t.Digest, x.Warn); err != nil {
			return nil, err
		}
		if response.StatusCode == http.StatusOK {
			response.Header.Set("Etag", etag.Checked(t.Digest.Algorithm, t.Digest.Hex))
		}
	}
	return response, nil
}
