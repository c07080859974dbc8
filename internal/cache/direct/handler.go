package direct

import (
	"cmp"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache"
	"huecache/internal/cache/recent"
	"huecache/internal/cache/target"
)

// Handler is a cache node's listener for direct clients. Under a name in the
// zone it serves the content; under any other it is the entry point.
//
// Only the path and the origin say what is served. The rest of a name has done
// its work by the time a connection arrives, so an outdated name costs a miss at
// worst.
type Handler struct {
	zone    Zone // empty means the controller's
	node    *cache.Node
	origins atomic.Pointer[origins]
	// cookies has the manifests that have set one. A stored copy sets none.
	cookies recent.Map[bool]
}

// cookieMemory is how long a manifest that has set a cookie passes unchanged.
const cookieMemory = time.Hour

// NewHandler returns a node's handler. With an empty zone it follows the controller's,
// and proxies every request while there is none.
func NewHandler(zone Zone, node *cache.Node) *Handler { return &Handler{zone: zone, node: node} }

// request is what the handler has worked out about one request.
type request struct {
	*http.Request
	zone    Zone
	origins *origins
	// asked is the URL as the client wrote it, and named says that its host is a content name.
	asked *url.URL
	named bool
	// originURL is what it asks of the origin, or "" if the node does not fetch from there.
	originURL string
	// content is the address in the name, or else the one that the plan gives.
	content netip.Addr
}

func (h *Handler) ServeHTTP(w http.ResponseWriter, in *http.Request) {
	zone := cmp.Or(h.zone, Zone(h.node.Network().Service.Zone))
	if zone == "" {
		h.node.ServeHTTP(w, in)
		return
	}
	r := &request{Request: in, zone: zone, origins: h.currentOrigins(), asked: askedURL(in)}
	var tag string
	r.content, tag, r.named = zone.split(r.asked.Hostname(), address.DefaultSite)
	if tag != "" {
		origin := r.origins.byTag[tag]
		if origin == "" {
			http.Error(w, "this cache does not fetch from that name's origin", http.StatusMisdirectedRequest)
			return
		}
		r.Request = in.Clone(in.Context())
		r.URL.Scheme, r.URL.Host, _ = strings.Cut(origin, "://")
	}
	resolved, known := h.node.Resolve(r.Request)
	if !known {
		resolved = target.Target{}
	}
	r.originURL = resolved.Asked()
	located, cooperates := h.node.LocateStored(resolved.URL, r.URL.RawQuery)
	role := cache.Client
	if !r.named {
		r.content = located
	} else if steered(r.Request, located) {
		role = cache.Direct
	}
	next := h.node.HandlerFor(role, resolved)

	rewrite := rewriterOf(r.URL.Path)
	switch {
	case !r.mayUseContentName():
		next.ServeHTTP(w, r.Request)
	case !r.named && (!cooperates || fromOwnPage(r.Request)):
		next.ServeHTTP(w, r.Request)
	case rewrite != nil:
		h.serveRewritten(w, r, next, rewrite)
	case r.named:
		next.ServeHTTP(w, r.Request)
	case r.Header["Origin"] != nil:
		// After a redirect a browser sends the origin "null", which a site that names its own refuses.
		next.ServeHTTP(w, r.Request)
	default:
		r.redirect(w)
	}
}

func askedURL(r *http.Request) *url.URL {
	asked := &url.URL{Scheme: "http", Host: r.Host, Path: r.URL.Path, RawPath: r.URL.RawPath, RawQuery: r.URL.RawQuery}
	if r.TLS != nil {
		asked.Scheme = "https"
	}
	return asked
}

// mayUseContentName reports whether the request would mean the same under a content name.
// Another name would lose the client's credentials, and a redirect the body of another method.
func (r *request) mayUseContentName() bool {
	return r.originURL != "" && r.origins.byTag[originTag(OriginOf(r.originURL))] != "" &&
		(r.Method == http.MethodGet || r.Method == http.MethodHead) &&
		r.Header["Authorization"] == nil && r.Header["Cookie"] == nil && r.Header["Upgrade"] == nil
}

func (r *request) redirect(w http.ResponseWriter) {
	location := *r.asked
	location.Host = r.contentHost(OriginOf(r.originURL))
	w.Header().Set("Location", location.String())
	w.Header().Set("Content-Length", "0")
	w.WriteHeader(http.StatusTemporaryRedirect)
}

// serveRewritten sends a manifest whose media have the manifest's own content name.
func (h *Handler) serveRewritten(
	w http.ResponseWriter, r *request, next http.Handler, rewrite func([]byte, title) []byte,
) {
	bare, query, _ := strings.Cut(r.originURL, "?")
	_, setsCookie := h.cookies.Since(bare, time.Now().Add(-cookieMemory))
	serveManifest(w, r.Request, next, func(body []byte) []byte {
		if setsCookie {
			return body
		}
		if !r.named && (mayChange(body) || strings.Contains(query, "_HLS_")) {
			r.content = h.lastingAddress(bare)
		}
		return rewrite(body, r.title())
	})
	if w.Header()["Set-Cookie"] != nil {
		h.cookies.Put(bare, true, time.Now())
	}
}

// fromOwnPage reports whether a page of the same name has made a request. The origin
// need not allow such a page anything, so it could not read from another name.
func fromOwnPage(r *http.Request) bool {
	page, err := url.Parse(r.Referer())
	return r.Header.Get("Sec-Fetch-Site") == "same-origin" || err == nil && strings.EqualFold(page.Host, r.Host)
}

// lastingAddress gives a live manifest an address that is the same at every node, under
// every plan and for every reload's query, so that a segment keeps its URL.
func (h *Handler) lastingAddress(bare string) netip.Addr {
	stored, _ := h.node.Rules().Key(bare)
	w := h.node.Network()
	name := w.NameOf(stored)
	return w.Site.Addr(address.Content{Class: name.Class, Hash: name.Hash})
}

// steered reports whether a request came to an address in the same site as
// located. One that came to the node's own address, as over IPv4, has not passed
// a switch yet.
func steered(r *http.Request, located netip.Addr) bool {
	local, ok := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	return ok && netip.PrefixFrom(located, 8*siteBytes).Contains(local.AddrPort().Addr())
}

// contentHost returns the content name for an origin, with the port that the client has used.
func (r *request) contentHost(origin string) string {
	name := r.zone.Name(r.content, origin)
	if port := r.asked.Port(); port != "" {
		return name + ":" + port
	}
	return name
}

// title gives the media that a manifest lists the manifest's own address.
func (r *request) title() title {
	return title{base: r.asked, public: r.publicURL(), name: func(host string) string {
		origin := r.origins.byHost[strings.ToLower(host)]
		if strings.EqualFold(host, r.asked.Host) || strings.EqualFold(host, r.asked.Hostname()) {
			origin = OriginOf(r.originURL)
		}
		if origin == "" {
			return ""
		}
		return r.contentHost(origin)
	}}
}

// publicURL returns the request's URL under the name by which clients know its origin, or nil if that is unknown.
func (r *request) publicURL() *url.URL {
	if !r.named {
		return r.asked
	}
	host := r.origins.public[OriginOf(r.originURL)]
	if host == "" {
		return nil
	}
	public := *r.asked
	public.Host = host
	if port := r.asked.Port(); port != "" && !strings.Contains(host, ":") {
		public.Host += ":" + port
	}
	return &public
}
