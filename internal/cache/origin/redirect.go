package origin

import (
	"errors"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"huecache/internal/cache/semantics"
	"huecache/internal/cache/target"
	"huecache/internal/inputs/rules"
)

const (
	maxRedirects = 5
	// maxRedirectBody is how much is read to keep the connection.
	maxRedirectBody = 4 << 10
)

var redirectStatus = []int{301, 302, 303, 307, 308}

// ErrRedirects says that a rule has followed as many redirects as it may.
var ErrRedirects = errors.New("the origin redirects too often")

// redirects is what the redirects on the way to a response have said of it.
type redirects struct {
	// personal says that they may lead another client elsewhere.
	personal bool
	varies   []string
	// fields are those that describe the content, such as a hub's digest of a file.
	fields http.Header
}

// redirectFields are about a redirect itself, as are those that start with Content-.
var redirectFields = []string{
	"Accept-Ranges", "Age", "Cache-Control", "Cache-Status", policyField, "Date", "Digest", "Etag", "Expires",
	"Last-Modified", "Location", "Pragma", "Refresh", "Repr-Digest", "Retry-After", "Set-Cookie", "Vary", "Via",
}

// add takes the next redirect. The client has asked the first server, so its fields count most.
func (d *redirects) add(request, redirect http.Header, rule *rules.Rule) {
	d.personal = d.personal || isPersonal(request, redirect, rule)
	d.varies = append(d.varies, redirect["Vary"]...)
	semantics.StripHopByHop(redirect)
	for name, values := range redirect {
		if d.fields[name] == nil && !slices.Contains(redirectFields, name) && !strings.HasPrefix(name, "Content-") {
			d.fields[name] = values
		}
	}
}

// apply changes the fields of the response at the end.
func (d *redirects) apply(h http.Header) {
	maps.Copy(h, d.fields)
	if d.varies != nil {
		h["Vary"] = append(h["Vary"], d.varies...)
	}
	h.Del("Set-Cookie") // it would be set for the first host
}

// follow returns the response at the end of the redirects that the rule lists, and what those have said, if any.
func (x *Transport) follow(
	r *http.Request, response *http.Response, rule *rules.Rule,
) (*http.Response, *redirects, error) {
	var d *redirects
	for hops := 0; slices.Contains(redirectStatus, response.StatusCode); hops++ {
		from, err := url.Parse(r.URL.Scheme + "://" + r.Host + r.URL.RequestURI())
		if err != nil || response.Header.Get("Location") == "" {
			break
		}
		to, err := from.Parse(response.Header.Get("Location"))
		if err != nil || !rule.Follows(to) {
			if err == nil && d != nil {
				response.Header.Set("Location", to.String()) // the client would resolve it against the first URL
			}
			break
		}
		if response.ContentLength >= 0 {
			_, _ = io.CopyN(io.Discard, response.Body, maxRedirectBody)
		}
		response.Body.Close()
		if hops == maxRedirects {
			return nil, nil, ErrRedirects
		}
		if d == nil {
			d = &redirects{fields: http.Header{}}
		}
		d.add(r.Header, response.Header, rule)
		next := target.At(to.Scheme + "://" + to.Host + to.RequestURI())
		r = redirect(r, next)
		if next.Base != target.At(from.String()).Base {
			r.Header.Del("Authorization")
			r.Header.Del("Cookie")
		}
		if !rule.Immutable {
			dropConditions(r.Header)
		}
		response, err = x.send(r, rule)
		if err != nil {
			return nil, nil, err
		}
	}
	if d != nil {
		d.apply(response.Header)
	}
	return response, d, nil
}

// isPersonal reports whether a redirect may be its requester's alone, and the rule does not share such.
// What the next server says is no guide: a signed link is public, and who gets the link is not.
func isPersonal(request, redirect http.Header, rule *rules.Rule) bool {
	d := semantics.ResponseDirectives(redirect)
	if d.Has("private") || d.Has("no-store") {
		if !rule.SharePrivate {
			return true
		}
	} else if d.Has("public") {
		return false
	}
	return request["Authorization"] != nil && !rule.ShareAuthorized ||
		(request["Cookie"] != nil || redirect["Set-Cookie"] != nil) && !rule.SharePrivate
}

// dropConditions is for a URL that may lead to another file than before, of which the validators say nothing.
func dropConditions(request http.Header) {
	if request["If-Range"] != nil {
		request.Del("Range")
	}
	for _, name := range []string{"If-Range", "If-None-Match", "If-Modified-Since"} {
		request.Del(name)
	}
}
