package main

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"runtime"
	"strings"

	"github.com/spf13/pflag"

	"huecache/cache"
	core "huecache/internal/cache"
	"huecache/internal/cache/agent"
	"huecache/internal/cache/observe"
	"huecache/internal/daemon"
	"huecache/internal/policy/evict"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/units"
)

type cacheFlags struct {
	cache.Config
	link                                           agent.Config
	dirs, clients, peers, intercept                []string
	capacity, memory, peerMinRate, directoryMemory units.Bytes
	tlsCert, tlsKey, directCert, directKey         string
	originCA, tokenFile, accessLog, resolver       string
}

func (c *cacheFlags) add(f *pflag.FlagSet) {
	f.SortFlags = false
	c.memory, c.peerMinRate = core.DefaultMemory, core.DefaultPeerMinRate
	f.StringVar(&c.Listen, "listen", "127.0.0.1:8080", "serve clients on this `address`")
	f.StringArrayVar(&c.Origins, "origin", nil,
		"fetch from this `URL`; HOST=URL serves it under another name (repeatable; default: the controller's)")
	f.StringVar(&c.Rules, "rules", "",
		"`file` of rules for keys, lifetimes and origins; reread when it changes (default: the controller's)")
	f.StringArrayVar(&c.dirs, "dir", nil, "`directory` of the store; give one for each disk (repeatable)")
	f.Var(&c.capacity, "capacity", "most space to use on all disks together, such as 100GB")
	f.Var(&c.memory, "memory", "memory for hot headers and small objects")
	f.Var(&c.directoryMemory, "directory-memory",
		"memory for knowing who holds this node's share of all content (default 1/500 of the capacity, 32MiB at least)")
	f.StringVar(&c.Name, "name", "", "the node's `name` in Cache-Status, Via and logs (default: the host's)")
	f.StringSliceVar(&c.clients, "allow", nil,
		"serve these client `networks` (default: the controller's subscribers, or loopback and private ones)")
	f.BoolVar(&c.PassUnlisted, "pass-unlisted", false,
		"relay those clients' requests for unlisted hosts, uncached, and never to this node or a private address")
	f.StringVar(&c.resolver, "resolver", "",
		"look origins up at the DNS server with this `address` (default: the host's)")
	f.StringVar(&c.tokenFile, "token-file", "", "`file` with the token that allows purging")

	f.StringVar(&c.tlsCert, "tls-cert", "",
		"serve TLS and HTTP/2 with this certificate `file`, which is reread when it changes")
	f.StringVar(&c.tlsKey, "tls-key", "", "key `file` of --tls-cert (default: the same file)")
	f.StringVar(&c.TLSListen, "tls-listen", "", "serve TLS on this `address`, and plain HTTP on --listen")
	f.StringVar(&c.TunnelListen, "tunnel-listen", "",
		"pass TLS on this `address`, such as :443, through to the hosts that a rule lists")
	f.StringVar(&c.originCA, "origin-ca", "", "trust only the authorities in this `file` for origins")

	f.StringVar(&c.Policy, "policy", "",
		fmt.Sprintf("eviction `policy`, one of %v (default: that of the controller's strategy, or placed)",
			evict.Policies))
	f.IntVar(&c.Jump, "jump", 0, "`ranks` by which modified LRU moves an object (default: half of its area)")
	f.Float64Var(&c.Split, "split", evict.DefaultSplit, "`share` of the capacity that hybrid reserves for modified LRU")
	f.IntVar(&c.AdmitAfter, "admit-after", 1, "store an unplaced object at this `count` of misses")
	f.DurationVar(&c.AdmitTimer, "admit-timer", 0, "reset the counts of --admit-after this often (default: never)")
	f.BoolVar(&c.PlacedOnly, "placed-only", false, "store only what the controller places here")
	f.BoolVar(&c.IgnoreQuery, "store-ignore-query", false, "store one object for all queries of a path")
	f.DurationVar(&c.MaxAdaptiveTTL, "max-adaptive-ttl", core.DefaultMaxAdaptiveTTL,
		"cap on a lifetime derived from Last-Modified")
	f.DurationVar(&c.StaleOnOutage, "stale-on-outage", core.DefaultStaleOnOutage,
		"serve an object this long past its lifetime while its origin is unreachable; 0 for never")

	f.StringVar(&c.PeerListen, "peer-listen", "",
		"serve other nodes on this `address` (default: the controller's peer port)")
	f.StringSliceVar(&c.peers, "allow-peer", nil, "`networks` of other nodes, besides the site prefix and --allow")
	f.StringVar(&c.Parent, "parent", "", "ask the cache with this peer listener (`host:port`) before the origin")
	f.DurationVar(&c.PeerTimeout, "peer-timeout", core.DefaultPeerTimeout, "leave a peer that is silent for this long")
	f.DurationVar(&c.LookupWait, "lookup-wait", 0,
		"go to the origin rather than wait longer than this for a content's home (default: as its round trips say)")
	f.Var(&c.peerMinRate, "peer-min-rate", "leave a peer that sends less than this in a second")
	f.BoolVar(&c.FastOpen, "fast-open", false, "put peer requests into the SYN (TCP Fast Open without cookies)")
	f.StringVar(&c.InterceptListen, "intercept-listen", "",
		"accept intercepted flows on this `address`, such as :80, which --listen may share (needs --interface)")
	f.StringSliceVar(&c.intercept, "intercept", nil,
		"`networks` of the servers whose flows may be intercepted, besides the controller's")

	f.DurationVar(&c.OriginTimeout, "origin-timeout", core.DefaultOriginTimeout,
		"give up on an origin that is silent for this long")
	f.DurationVar(&c.IdleTimeout, "idle-timeout", core.DefaultIdleTimeout,
		"close a client connection that is idle for this long")
	f.DurationVar(&c.StopTimeout, "stop-timeout", core.DefaultStopTimeout,
		"let the responses that are under way go on for this long after SIGTERM")
	f.DurationVar(&c.WithdrawDelay, "withdraw-delay", 0,
		"after SIGTERM, fail /readyz and go on accepting clients for this long")
	f.IntVar(&c.MaxConnections, "max-connections", core.DefaultMaxConnections, "most open connections of each listener")
	f.StringVar(&c.accessLog, "access-log", "", "append requests to this `file`, or - for standard output")
	f.StringVar(&c.LogFormat, "log-format", string(observe.Combined),
		"`format` of the access log: combined, or extended or json, which add the peer and the upstream time")
	f.StringVar(&c.MetricsListen, "metrics", "", daemon.MetricsUsage)

	c.link.AddFlags(f)
	f.StringVar(&c.DirectZone, "direct-zone", "",
		"serve direct clients, whose content names are in this `domain` "+
			"(default: the controller's zone, given --direct-listen or --direct-cert)")
	f.StringVar(&c.DirectListen, "direct-listen", "",
		"`address` for direct clients and the entry point (default: :443, or :80 without a certificate)")
	f.StringVar(&c.directCert, "direct-cert", "", "certificate `file` for *.ZONE and the entry point's names")
	f.StringVar(&c.directKey, "direct-key", "", "key `file` of --direct-cert (default: the same file)")
	if runtime.GOOS == "linux" {
		f.StringSliceVar(&c.Interfaces, "interface", nil,
			"accept content addresses and intercepted flows on this `interface`, "+
				"which leads to the switch; may be repeated (needs root)")
	}
}

func (c *cacheFlags) config(e *env) (config cache.Config, err error) {
	config = c.Config
	config.Logger = e.logger()
	if len(c.dirs) > 0 {
		config.Dir, config.MoreDirs = c.dirs[0], c.dirs[1:]
	}
	config.Controllers = c.link.Controllers
	config.Cert, config.Insecure = c.link.Security.Cert, c.link.Security.Insecure
	config.Capacity, config.PeerMinRate = int64(c.capacity), max(int64(c.peerMinRate), 1)
	// On the command line zero means none, and in a Config the default.
	config.Memory, config.DirectoryMemory = cmp.Or(int64(c.memory), 1), int64(c.directoryMemory)
	config.MaxAdaptiveTTL, config.StaleOnOutage = cmp.Or(c.MaxAdaptiveTTL, 1), cmp.Or(c.StaleOnOutage, -1)
	for _, list := range []struct {
		flag  string
		texts []string
		into  *[]netip.Prefix
	}{
		{"allow", c.clients, &config.Clients}, {"allow-peer", c.peers, &config.Peers},
		{"intercept", c.intercept, &config.Intercept},
	} {
		*list.into, err = nodeinfo.ParseNetworks(list.texts...)
		if err != nil {
			return config, fmt.Errorf("--%s: %w", list.flag, err)
		}
	}
	config.Resolver, err = parseResolver(c.resolver)
	if err != nil {
		return config, err
	}
	serverTLS := func(cert, key, user, certFlag string) (*tls.Config, error) {
		switch {
		case cert != "":
			return daemon.FollowCertificate(cert, key, config.Logger)
		case key != "":
			return nil, fmt.Errorf("%s needs a certificate; give one with %s", user, certFlag)
		}
		return nil, nil
	}
	config.TLS, err = serverTLS(c.tlsCert, c.tlsKey, "TLS", "--tls-cert")
	if err != nil {
		return config, err
	}
	config.DirectTLS, err = serverTLS(c.directCert, c.directKey, "--direct-key", "--direct-cert")
	if err != nil {
		return config, err
	}
	config.Token, err = readToken(c.tokenFile)
	if err != nil {
		return config, err
	}
	if c.originCA != "" {
		pem, err := os.ReadFile(c.originCA)
		config.OriginTLS = &tls.Config{RootCAs: x509.NewCertPool()}
		if err != nil || !config.OriginTLS.RootCAs.AppendCertsFromPEM(pem) {
			return config, fmt.Errorf("--origin-ca %s: %w", c.originCA,
				cmp.Or(err, errors.New("no certificate in it; give a PEM file")))
		}
	}
	if c.accessLog == "-" {
		config.AccessLog = e.stdout
	} else if c.accessLog != "" {
		config.AccessLog, err = observe.OpenLog(c.accessLog)
	}
	return config, err
}

// parseResolver reads an address with or without a port, or none.
func parseResolver(text string) (netip.AddrPort, error) {
	const dnsPort = 53
	if addr, err := netip.ParseAddr(text); err == nil {
		return netip.AddrPortFrom(addr, dnsPort), nil
	}
	server, err := netip.ParseAddrPort(text)
	if text != "" && (err != nil || server.Port() == 0) {
		return server, fmt.Errorf("--resolver: %q is no address; write it like 192.0.2.53 or [2001:db8::53]:5353", text)
	}
	return server, nil
}

func readToken(path string) (string, error) {
	if path == "" {
		return "", nil
	}
	text, err := os.ReadFile(path)
	if err != nil {
		return "", fmt.Errorf("--token-file: %w", err)
	}
	fields := strings.Fields(strings.TrimPrefix(string(text), "\uFEFF"))
	if len(fields) != 1 || strings.ContainsFunc(fields[0], func(r rune) bool { return r < '!' || r > '~' }) {
		return "", fmt.Errorf("%s must hold one word of ASCII; make it with: openssl rand -hex 32", path)
	}
	return fields[0], nil
}
