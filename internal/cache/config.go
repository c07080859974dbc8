package cache

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"time"

	"huecache/internal/cache/observe"
	"huecache/internal/cache/serve"
	"huecache/internal/directory"
	"huecache/internal/layout"
	"huecache/internal/policy/evict"
	"huecache/internal/protocol/nodeinfo"
)

// Defaults for the zero fields of a Config.
const (
	DefaultMemory         = 256 << 20
	DefaultMaxAdaptiveTTL = 24 * time.Hour
	DefaultStaleOnOutage  = time.Hour
	DefaultOriginTimeout  = 30 * time.Second
	DefaultPeerTimeout    = 2 * time.Second
	DefaultPeerMinRate    = 64 << 10
	DefaultIdleTimeout    = time.Minute
	DefaultStopTimeout    = serve.DefaultStopTimeout
	DefaultMaxConnections = 20000
)

// DefaultClients are the loopback, private, shared and link-local networks.
var DefaultClients = nodeinfo.PrivateNetworks

// Config describes a node. The public cache.Config explains the fields that it shares.
type Config struct {
	Name, Dir, Parent, Token, Rules                 string
	Capacity, Memory, DirectoryMemory, PeerMinRate  int64
	Policy                                          evict.Policy
	Jump, Threshold, MaxConnections                 int
	Split                                           float64
	PlacedOnly, IgnoreQuery, FastOpen, PassUnlisted bool

	// Cert secures the traffic with peers. Joins says that an assignment is to be expected.
	Cert  string
	Joins bool
	// NeedsZone says that the node listens for direct clients, and takes their zone from the controller.
	NeedsZone bool

	MoreDirs  []string
	Origins   []Origin
	OriginTLS *tls.Config
	// Resolver, if valid, is the DNS server for the names of origins.
	Resolver netip.AddrPort
	// Intercept may be empty and not nil, for a node that will have the servers from its controller.
	Intercept, Clients, Peers []netip.Prefix

	Timer, MaxAdaptiveTTL, StaleOnOutage, LookupWait     time.Duration
	OriginTimeout, PeerTimeout, IdleTimeout, StopTimeout time.Duration

	Dial    func(ctx context.Context, network, addr string) (net.Conn, error)
	Resolve func(ctx context.Context, host string) ([]netip.Addr, error)
	// Now is the clock of freshness. Nil means time.Now.
	Now func() time.Time

	AccessLog io.Writer
	LogFormat observe.LogFormat
	Logger    *slog.Logger
}

func (c Config) withDefaults() (Config, error) {
	switch {
	case c.Dir == "" || slices.Contains(c.MoreDirs, ""):
		return c, errors.New("the cache has no directory; give one with --dir")
	case c.Capacity < layout.Footprint(0):
		return c, fmt.Errorf("a capacity of %d bytes holds nothing; give --capacity with a unit, such as 500MB",
			c.Capacity)
	case len(c.Origins) == 0 && c.Intercept == nil && c.Rules == "" && !c.Joins:
		return c, errors.New("the cache has no origin; give one such as --origin https://origin.example")
	case c.Rules != "" && c.IgnoreQuery:
		return c, errors.New(`--rules and --store-ignore-query exclude each other; write ignore_query: ["*"] in a rule`)
	case c.PassUnlisted && includesEveryone(nodeinfo.NewPrefixSet(c.Clients...)):
		return c, errOpenProxy
	case min(c.Memory, c.DirectoryMemory, c.PeerMinRate, int64(c.MaxConnections), int64(c.Threshold)) < 0,
		min(c.Timer, c.MaxAdaptiveTTL, c.OriginTimeout, c.PeerTimeout, c.LookupWait, c.IdleTimeout, c.StopTimeout) < 0:
		return c, errors.New("sizes, counts and timeouts cannot be negative")
	}
	if err := c.LogFormat.Check(); err != nil {
		return c, err
	}
	c.Name = cmp.Or(c.Name, "huecache")
	c.Memory = cmp.Or(c.Memory, DefaultMemory)
	c.DirectoryMemory = cmp.Or(c.DirectoryMemory, directory.DefaultMemory(c.Capacity))
	c.MaxAdaptiveTTL = cmp.Or(c.MaxAdaptiveTTL, DefaultMaxAdaptiveTTL)
	c.StaleOnOutage = cmp.Or(c.StaleOnOutage, DefaultStaleOnOutage)
	c.OriginTimeout = cmp.Or(c.OriginTimeout, DefaultOriginTimeout)
	c.PeerTimeout = cmp.Or(c.PeerTimeout, DefaultPeerTimeout)
	c.PeerMinRate = cmp.Or(c.PeerMinRate, DefaultPeerMinRate)
	c.IdleTimeout = cmp.Or(c.IdleTimeout, DefaultIdleTimeout)
	c.MaxConnections = cmp.Or(c.MaxConnections, DefaultMaxConnections)
	if c.Resolve == nil {
		resolver := c.originResolver()
		c.Resolve = func(ctx context.Context, host string) ([]netip.Addr, error) {
			return resolver.LookupNetIP(ctx, "ip", host)
		}
	}
	if c.Now == nil {
		c.Now = time.Now
	}
	return c, nil
}

// originResolver finds origins, and the servers at the far end of tunnels.
func (c Config) originResolver() *net.Resolver {
	if !c.Resolver.IsValid() {
		return net.DefaultResolver
	}
	return &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, c.Resolver.String())
	}}
}
