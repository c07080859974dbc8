package controlplane

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"huecache/internal/address"
	"huecache/internal/control/lp"
	"huecache/internal/dataplane/steer"
	"huecache/internal/planning"
	"huecache/internal/protocol/pki"
	"huecache/solver"
)

// path leads to a setting, by keys and list indexes.
type path []any

func at(steps ...any) path { return steps }

func (p path) and(steps ...any) path { return slices.Concat(p, steps) }

func (p path) errorf(format string, args ...any) error {
	return &settingError{p, fmt.Errorf(format, args...)}
}

// settingError lets LoadConfig find the line of a setting that is wrong.
type settingError struct {
	path path
	err  error
}

func (e *settingError) Unwrap() error { return e.err }

func (e *settingError) Error() string {
	var name strings.Builder
	for _, step := range e.path {
		if i, ok := step.(int); ok {
			fmt.Fprintf(&name, "[%d]", i)
		} else {
			fmt.Fprint(&name, ".", step)
		}
	}
	return name.String()[1:] + ": " + e.err.Error()
}

// shortest is the least of any duration, so that no timer spins.
const shortest = 10 * time.Millisecond

func (n *network) checkSettings() (err error) {
	p := &n.Plan
	n.transitCost = *cmp.Or(p.TransitCost, new(solver.DefaultTransitCost))
	ranks, errRanks := planning.ParseSeparators(p.Separators)
	n.objective, err = solver.ParseObjective(p.Objective)
	for _, c := range []struct {
		ok     bool
		path   path
		remedy string
	}{
		{n.Version == configVersion, at("version"), fmt.Sprintf("this release reads version %d", configVersion)},
		{n.Site != address.Site{}, at("site"), "give an IPv6 /48"},
		{n.MTU >= steer.MinMTU, at("mtu"), fmt.Sprintf("give %d or more", steer.MinMTU)},
		{n.PeerPort != 0, at("peer_port"), "give a port from 1 to 65535"},
		{slices.Contains([]string{"", "auto", tlsRequired, tlsOff}, n.PeerTLS), at("peer_tls"),
			"use auto, required or off"},
		{n.PeerTLS != tlsRequired || n.Cert != "", at("peer_tls"), "TLS needs certificates; give cert"},
		{err == nil, at("plan", "objective"), "use delay or traffic"},
		{n.transitCost >= 0 && n.transitCost <= solver.MaxTransitCost, at("plan", "transit_cost"),
			"give a number from 0 to 1000000"},
		{p.Entries == "all" || p.Entries == "demanded", at("plan", "entries"), "use all or demanded"},
		{p.Colors >= 0 && p.Colors <= address.MaxColors, at("plan", "colors"), "use 1 to 16"},
		{errRanks == nil, at("plan", "separators"), "use search, gamma, or rising ranks such as 22,26,47,305"},
		{len(ranks) <= address.MaxColors && (ranks == nil || p.Colors == 0 || len(ranks) == p.Colors),
			at("plan", "separators"), "give one rank for each color"},
		{isAmount(p.GammaTheta), at("plan", "gamma_theta"), "give a number of ranks above 0"},
		{p.Split >= 0 && p.Split < 1, at("plan", "split"), "give a share above 0 and below 1"},
		{p.LeastServed >= 0 && p.LeastServed <= 1, at("plan", "least_served"), "give a share above 0 and up to 1"},
		{p.Rho == nil || *p.Rho >= 0 && *p.Rho <= 1, at("plan", "rho"), "give a share from 0 to 1"},
		{p.Rho == nil || p.MaxTransit == 0, at("plan", "rho"), "give either this or max_transit"},
		{p.Effort > 0 && p.Effort <= 1000, at("plan", "effort"), "give a factor above 0 and up to 1000"},
		{p.MaxCopies >= 0, at("plan", "max_copies"), "give 1 or more, or 0 for no limit"},
		{isAmount(p.OriginDelayMS), at("plan", "origin_delay_ms"), "give a delay of 0 or more"},
		{p.MaxStretchMS == nil || isAmount(*p.MaxStretchMS), at("plan", "max_stretch_ms"), "give a delay of 0 or more"},
		{isAmount(n.Relocation.RuleCost), at("relocation", "rule_cost"), "give a factor above 0"},
		{n.FlashCrowd.Requests >= 0, at("flash_crowd", "requests"), "give 1 or more, or 0 to detect none"},
		{n.Titles.Max >= 0, at("titles", "max"), "give 1 or more, or 0 to locate none"},
		{n.Titles.Max == 0 || n.Titles.WritesPerSecond >= 2, at("titles", "writes_per_second"), "give 2 or more"},
		{n.Demand.Unplaced > 0, at("demand", "unplaced"), "give 1 or more"},
		{n.Exchange.Threshold > 0, at("exchange", "threshold"), "give 1 or more"},
		{n.Etcd.Lease >= time.Second && n.Etcd.Lease%time.Second == 0, at("etcd", "lease"),
			"give whole seconds, such as 5s"},
	} {
		if !c.ok {
			return c.path.errorf("%s", c.remedy)
		}
	}
	for _, d := range []struct {
		value time.Duration
		path  path
	}{
		{p.Timeout, at("plan", "timeout")}, {n.Period.Min, at("period", "min")},
		{n.FlashCrowd.Window, at("flash_crowd", "window")}, {n.Demand.HalfLife, at("demand", "half_life")},
		{n.Demand.Save, at("demand", "save")}, {n.Relocation.RuleLifetime, at("relocation", "rule_lifetime")},
		{n.Intercept.Resolve, at("intercept", "resolve")}, {n.Health.Timeout, at("health", "timeout")},
		{n.Health.Grace, at("health", "grace")}, {n.Health.Settle, at("health", "settle")},
		{n.Exchange.Timer, at("exchange", "timer")},
	} {
		if d.value < shortest {
			return d.path.errorf("give a time of %v or more, such as 30s or 5m", shortest)
		}
	}
	if err := planning.Period(n.Period).Validate(); err != nil {
		return at("period").errorf("%w", err)
	}
	if _, err := planning.ParseMethod(n.Relocation.Method); err != nil && n.Relocation.Method != byEntries {
		return at("relocation", "method").errorf("use entries, proxy, rule or hybrid")
	}
	p.Strategy, err = solver.ParseStrategy(string(p.Strategy))
	if err == nil {
		err = lp.Solver{}.Check(p.Strategy)
	}
	if err != nil {
		return at("plan", "strategy").errorf("%w", err)
	}
	return nil
}

func (n *network) checkChannels() error {
	if n.Cert != "" {
		if id, err := n.security().Identity(); err != nil {
			return at("cert").errorf("%w", err)
		} else if id.Role != pki.Controller {
			return at("cert").errorf("%s stands for %q; give a controller-NAME.pem", n.Cert, id)
		}
	}
	if err := checkHostPort(n.Listen); err != nil {
		return at("listen").errorf("%w", err)
	}
	if _, err := n.security().ServerTLS(n.Listen); err != nil {
		return at("listen").errorf("%w", err)
	}
	if n.Page.Listen != "" {
		if err := checkHostPort(n.Page.Listen); err != nil {
			return at("page", "listen").errorf("%w", err)
		}
		if _, err := n.pageSecurity().ServerTLS(n.Page.Listen); err != nil {
			return at("page", "listen").errorf("%w", err)
		}
	}
	if _, err := n.Etcd.tlsConfig(); err != nil {
		return at("etcd").errorf("%w", err)
	}
	return nil
}

func checkHostPort(address string) error {
	if _, port, err := net.SplitHostPort(address); err != nil || port == "" {
		return fmt.Errorf("%q is no address; write HOST:PORT, with an IPv6 host in brackets", address)
	}
	return nil
}

// pageSecurity leaves TLS out on loopback, where a browser has no certificate.
func (c *Config) pageSecurity() pki.Config {
	if c.Page.Insecure || pki.IsLocal(c.Page.Listen) {
		return pki.Config{Insecure: true}
	}
	return pki.Config{Cert: c.Cert}
}

func (n *network) checkIntercept() error {
	x := n.Intercept
	err := cmp.Or(checkPrefixes(at("intercept", "clients"), x.Clients, steer.ServerTable, 0),
		checkPrefixes(at("intercept", "servers"), x.Servers, steer.ServerTable, 0))
	clients := len(x.Clients)
	for i, node := range n.Nodes {
		err = cmp.Or(err,
			checkPrefixes(at("nodes", i, "subscribers"), node.Subscribers, steer.ClientTable, len(x.Clients)))
		clients += len(node.Subscribers)
	}
	if err != nil {
		return err
	}
	// Subscribers alone intercept nothing: they say where direct clients are.
	servers := len(x.Servers) + len(x.Sites)
	if servers > 0 && clients == 0 || servers == 0 && len(x.Clients) > 0 {
		return at("intercept").errorf("a flow must match on both ends; list clients, and servers or sites")
	}
	if servers > 0 && !slices.ContainsFunc(n.Nodes, func(n Node) bool { return n.hasSwitch() }) {
		return at("intercept").errorf("only a switch can intercept, and no node has one")
	}
	for i, site := range x.Sites {
		if !isName(site.Host) || strings.ContainsAny(site.Host, "/: ") {
			return at("intercept", "sites", i, "host").errorf("give a bare host name, such as www.example.com")
		}
		if site.Node != "" {
			place, err := n.findNode(site.Node)
			if err != nil {
				return at("intercept", "sites", i, "node").errorf("%w", err)
			}
			if !n.nodes[place].hasSwitch() {
				return at("intercept", "sites", i, "node").errorf("%q has no switch; name a node with one", site.Node)
			}
		}
	}
	return nil
}

// checkPrefixes checks a list for a table in which some entries are taken.
func checkPrefixes(here path, prefixes []netip.Prefix, table steer.Table, taken int) error {
	if taken+len(prefixes) > table.DefaultSize() {
		return here.errorf("a switch holds %d prefixes; merge some", table.DefaultSize())
	}
	if i := slices.IndexFunc(prefixes, func(p netip.Prefix) bool { return !p.IsValid() }); i >= 0 {
		return here.and(i).errorf("give a prefix such as 192.0.2.0/24")
	}
	return nil
}
