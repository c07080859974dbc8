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
	"huecache/internal/rules"
)

// Handler is a cache node's listener for direct clients. Under a name in the
// zone it serves the content; under any other it is the entry point.
//
// Only the path and the origin say what is served. The rest of a name has done
// its work by the time a connection arrives, so an outdated name costs a miss at
// worst.
type Handler struct {
	zone Zone
	node *cache.Node
	// byTag and byHost give an origin's scheme and authority.
	byTag, byHost map[string]string
	// public gives the name under which clients know an origin, where that is configured.
	public map[string]string
	ruled  atomic.Pointer[ruledOrigins]
	// cookies has the manifests that have set one. A stored copy sets none.
	cookies recent.Map[bool]
}

// cookieMemory is how long a manifest that has set a cookie passes unchanged.
const cookieMemory = time.Hour

// ruledOrigins gives the origins of one set of rules by their tags.
// A tag is a hash, so those below a wildcard have none.
type ruledOrigins struct {
	set   *rules.Set
	byTag map[string]string
}

// origin returns the scheme and authority that a tag stands for, or "".
func (h *Handler) origin(tag string) string {
	ruled := h.ruled.Load()
	if set := h.node.Rules(); ruled == nil || ruled.set != set {
		ruled = &ruledOrigins{set, map[string]string{}}
		for _, origin := range set.Origins() {
			ruled.byTag[originTag(origin)] = origin
		}
		h.ruled.Store(ruled)
	}
	return cmp.Or(h.byTag[tag], ruled.byTag[tag])
}

// NewHandler returns the handler of a node that was made with these origins.
func NewHandler(zone Zone, node *cache.Node, origins []cache.Origin) (*Handler, error) {
	h := &Handler{zone: zone, node: node, byTag: map[string]string{}, byHost: map[string]string{}}
	h.public = map[string]string{}
	for _, o := range origins {
		normal, err := address.Normalize(o.URL)
		if err != nil {
			return nil, err
		}
		origin := OriginOf(normal)
		h.byTag[originTag(origin)] = origin
		if _, authority, _ := strings.Cut(origin, "://"); h.byHost[authority] == "" {
			h.byHost[authority] = origin
		}
		if o.Host != "" {
			h.byHost[strings.ToLower(o.Host)] = origin
		}
		if !strings.HasPrefix(o.Host, "*") {
			h.public[origin] = cmp.Or(h.public[origin], o.Host)
		}
	}
	return h, nil
}

func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	asked := &url.URL{Scheme: "http", Host: r.Host, Path: r.URL.Path, RawPath: r.URL.RawPath, RawQuery: r.URL.RawQuery}
	if r.TLS != nil {
		asked.Scheme = "https"
	}
	content, tag, named := h.zone.split(asked.Hostname(), address.DefaultSite)
	if tag != "" {
		origin := h.origin(tag)
		if origin == "" {
			http.Error(w, "this cache does not fetch from that name's origin", http.StatusMisdirectedRequest)
			return
		}
		r = r.Clone(r.Context())
		r.URL.Scheme, r.URL.Host, _ = strings.Cut(origin, "://")
	}
	originURL, known := h.node.OriginURL(r)
	located, cooperates := h.node.LocateTagged(originURL, r.URL.RawQuery)
	next := h.node.Handler(cache.Client)
	if !named {
		content = located
	} else if steered(r, located) {
		next = h.node.Handler(cache.Direct)
	}
	// Another name would lose the client's credentials, and another method its body.
	portable := known && h.origin(originTag(OriginOf(originURL))) != "" &&
		(r.Method == http.MethodGet || r.Method == http.MethodHead) &&
		r.Header["Authorization"] == nil && r.Header["Cookie"] == nil && r.Header["Upgrade"] == nil
	rewrite := rewriterOf(r.URL.Path)
	switch {
	case !portable || !named && (!cooperates || fromOwnPage(r)) || named && rewrite == nil:
		next.ServeHTTP(w, r)
	case rewrite != nil:
		bare, query, _ := strings.Cut(originURL, "?")
		_, setsCookie := h.cookies.Since(bare, time.Now().Add(-cookieMemory))
		serveManifest(w, r, next, func(body []byte) []byte {
			if setsCookie {
				return body
			}
			if !named && (mayChange(body) || strings.Contains(query, "_HLS_")) {
				content = h.lastingAddress(bare)
			}
			return rewrite(body, h.title(asked, named, content, OriginOf(originURL)))
		})
		if w.Header()["Set-Cookie"] != nil {
			h.cookies.Put(bare, true, time.Now())
		}
	case r.Header["Origin"] != nil:
		// After a redirect a browser sends the origin "null", which a site that names its own refuses.
		next.ServeHTTP(w, r)
	default:
		asked.Host = h.host(content, OriginOf(originURL), asked.Port())
		w.Header().Set("Location", asked.String())
		w.Header().Set("Content-Length", "0")
		w.WriteHeader(http.StatusTemporaryRedirect)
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

func (h *Handler) host(content netip.Addr, origin, port string) string {
	if port == "" {
		return h.zone.Name(content, origin)
	}
	return h.zone.Name(content, origin) + ":" + port
}

// title gives the media that a manifest lists the manifest's own address.
func (h *Handler) title(asked *url.URL, named bool, content netip.Addr, own string) title {
	public := asked
	if named {
		public = nil
	}
	host := h.public[own]
	if h.byTag[originTag(own)] == "" { // clients know a rule's origin by its own name
		_, host, _ = strings.Cut(own, "://")
	}
	if named && host != "" {
		public = new(*asked)
		public.Host = host
		if asked.Port() != "" && !strings.Contains(host, ":") {
			public.Host += ":" + asked.Port()
		}
	}
	return title{base: asked, public: public, name: func(host string) string {
		origin := h.byHost[strings.ToLower(host)]
		if strings.EqualFold(host, asked.Host) || strings.EqualFold(host, asked.Hostname()) {
			origin = own
		}
		if origin == "" {
			return ""
		}
		return h.host(content, origin, asked.Port())
	}}
}
