package target

import (
	"context"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"

	"huecache/internal/inputs/rules"
	"huecache/internal/protocol/nodeinfo"
)

const (
	// InterceptedPort is the one that switches intercept.
	InterceptedPort = 80
	// verifiedFor is how long the node trusts what a name has resolved to.
	verifiedFor    = time.Minute
	resolveTimeout = 2 * time.Second
)

// Intercepted resolves a request that was addressed to a server in the allowed networks.
//
// The node fetches from that server and from no other, whatever Host says. The
// response is stored under the bare URL only if the name resolves to the server.
// Otherwise the key includes the server, so a forged Host reaches nobody but
// those who connect to the same address under the same name.
func (v *Resolver) Intercepted(
	ctx context.Context, r *http.Request, server netip.AddrPort, allowed []netip.Prefix,
) (Target, bool) {
	host := r.Host
	if host == "" {
		host = server.String()
	}
	base, _, ok := splitURL("http://" + host)
	uri := RequestURI(r)
	// Even a prefix of length 0 does not open the node's own host or link.
	if !ok || !strings.HasPrefix(uri, "/") || !server.Addr().IsGlobalUnicast() ||
		!nodeinfo.Contains(allowed, server.Addr()) {
		return Target{}, false
	}
	// Under a rule, one host's response may be served for another's, so only a host's own server gets one.
	var rule rules.Match
	verified := v.resolvesTo(ctx, base, server)
	if verified {
		rule = v.config.Rules.Current().Find(base, uri)
	}
	t := newTarget(base, uri, rule, false)
	t.Server = server
	if !verified {
		t.Key += "#" + server.String()
	}
	return t, true
}

func (v *Resolver) resolvesTo(ctx context.Context, base string, server netip.AddrPort) bool {
	u, err := url.Parse(base)
	if err != nil || u.Port() != "" || server.Port() != InterceptedPort {
		return false
	}
	if literal, err := netip.ParseAddr(u.Hostname()); err == nil {
		return literal == server.Addr()
	}
	pair, now := base+" "+server.String(), v.config.Now()
	verified, known := v.verified.Since(pair, now.Add(-verifiedFor))
	if known {
		return verified
	}
	ctx, cancel := context.WithTimeout(ctx, resolveTimeout)
	defer cancel()
	addrs, _ := v.config.Resolve(ctx, u.Hostname()) // a failure proves nothing
	verified = slices.ContainsFunc(addrs, func(a netip.Addr) bool { return a.Unmap() == server.Addr() })
	v.verified.Put(pair, verified, now)
	return verified
}
