package cache

import (
	"context"
	"crypto/tls"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"time"

	core "huecache/internal/cache"
	"huecache/internal/cache/observe"
	"huecache/internal/policy/evict"
)

// Config describes a node. Dir, Capacity and one of Origins, Rules, Controllers, Intercept and InterceptListen
// are required. Each field is a flag of `huecache cache`, which errors name, and zero means that flag's default.
type Config struct {
	// Name appears in Cache-Status, Via and the logs. Empty means the one in Cert, or else the host's.
	Name string
	// Origins are the servers to fetch from: a URL, or HOST=URL to serve it under another name.
	// Empty means the controller's.
	Origins []string
	// Rules is the path of a rules file, which is reread when it changes. Empty means the controller's, if it has one.
	Rules string
	// OriginTLS may name other roots than the system's.
	OriginTLS *tls.Config
	// Resolver is the DNS server for the names of origins. The zero value means the host's.
	Resolver netip.AddrPort
	// PassUnlisted relays the requests of Clients for hosts that neither Origins nor a rule lists.
	// Nothing of them is stored, and none reaches the node's own or a private address.
	PassUnlisted bool

	// Dir is the store's directory, and MoreDirs has one for each further disk.
	Dir      string
	MoreDirs []string
	Capacity int64 // bytes of all disks together
	// Memory is the bytes of hot headers and small bodies. As much again (64 MiB at least) may buffer fetches.
	Memory int64
	// DirectoryMemory bounds what the node knows as a home: by default 1/500 of Capacity, and 32 MiB at least.
	DirectoryMemory int64

	// The addresses to listen on. Empty means none, but PeerListen defaults to the controller's peer port.
	// Listen and InterceptListen may have the same port.
	Listen, TLSListen, PeerListen, InterceptListen, MetricsListen string
	// TunnelListen takes TLS for the hosts to which a rule opens a tunnel.
	TunnelListen string
	// TLS turns on TLS and HTTP/2: on TLSListen, or without that on Listen.
	TLS *tls.Config
	// Clients may send requests. Nil means the controller's subscribers, or if it lists
	// none, the loopback, private, shared and link-local networks.
	Clients []netip.Prefix
	// Peers may use the peer listener, besides Clients and the site prefix.
	Peers []netip.Prefix
	// Token is the credential for purging. Empty refuses every purge by a client.
	Token string

	// Controllers make the node a member of a network. They are tried in turn until the leader answers.
	Controllers []string
	// Cert is the node's file from `huecache certs`. Without it, a controller beyond loopback needs Insecure.
	Cert     string
	Insecure bool
	// Interface leads to the switch. The host is set up to accept what is steered there, which needs root.
	Interface string
	// Interfaces are further ones, for a host with several uplinks.
	Interfaces []string
	// Parent is the peer listener (host:port) of a cache to ask before the origin.
	Parent string
	// Intercept lists the servers whose intercepted flows are accepted, besides the controller's.
	Intercept []netip.Prefix
	// FastOpen puts peer requests into the SYN.
	FastOpen bool

	// DirectZone is the domain of content names. It turns on DirectListen,
	// which defaults to :443, or to :80 without DirectTLS. Either of those
	// two also turns it on, and the zone is then the controller's.
	DirectZone, DirectListen string
	DirectTLS                *tls.Config

	// Policy is placed, hybrid, lru, lfu or modified-lru; empty means that of the controller's strategy,
	// or placed. Jump is the ranks by which modified LRU moves an object. Split is the share that
	// a Policy of hybrid reserves for modified LRU; zero reserves nothing.
	Policy string
	Jump   int
	Split  float64
	// An object that the controller has not placed here is stored after AdmitAfter
	// misses within one run of AdmitTimer, and never under PlacedOnly.
	AdmitAfter int
	AdmitTimer time.Duration
	PlacedOnly bool
	// IgnoreQuery stores one object for all queries of a path.
	IgnoreQuery bool
	// MaxAdaptiveTTL caps a lifetime that is derived from Last-Modified.
	MaxAdaptiveTTL time.Duration
	// StaleOnOutage is how long past its lifetime an object may stand in for an
	// unreachable origin, unless the origin says otherwise. Negative means never.
	StaleOnOutage time.Duration

	// OriginTimeout and PeerTimeout bound silence: before the header or in a body.
	OriginTimeout, PeerTimeout time.Duration
	// LookupWait, if set, is the most that asking a content's home may add to a miss.
	LookupWait time.Duration
	// PeerMinRate is the bytes a second below which a peer is left for another source.
	PeerMinRate int64
	// StopTimeout is how long the responses that are under way may go on after a stop.
	StopTimeout time.Duration
	// WithdrawDelay is how long the node goes on accepting clients after a stop, while it
	// is no longer Ready. A routing daemon or a load balancer needs that time to notice.
	WithdrawDelay time.Duration
	// IdleTimeout bounds a client's silence, and its refusal to read.
	IdleTimeout    time.Duration
	MaxConnections int // for each listener

	// AccessLog receives a line for each request, in LogFormat: combined, extended or json.
	AccessLog io.Writer
	LogFormat string
	Logger    *slog.Logger

	Hooks Hooks
}

// Hooks put a node into a network other than the process's own, as a test needs. Each may be nil.
type Hooks struct {
	// Dial connects to origins and peers, and DialController to controllers.
	Dial           func(ctx context.Context, network, addr string) (net.Conn, error)
	DialController func(ctx context.Context, addr string) (net.Conn, error)
	// Resolve finds the addresses of origins, and checks the Host of intercepted requests.
	Resolve func(ctx context.Context, host string) ([]netip.Addr, error)
	// InNamespace runs the steps that open the cache's listeners, or that read or change the host's network.
	InNamespace func(step func() error) error
	// WrapListener sees each of those listeners, and WrapDirect each request of a direct client.
	WrapListener func(net.Listener) net.Listener
	WrapDirect   func(http.Handler) http.Handler
}

func (c *Config) servesDirect() bool {
	return c.DirectZone != "" || c.DirectListen != "" || c.DirectTLS != nil
}

func (c *Config) core(origins []core.Origin) core.Config {
	intercept := c.Intercept
	if intercept == nil && c.InterceptListen != "" {
		intercept = []netip.Prefix{} // the controller names the servers
	}
	return core.Config{
		Name: c.Name, Origins: origins, Rules: c.Rules, OriginTLS: c.OriginTLS,
		Resolver: c.Resolver, PassUnlisted: c.PassUnlisted,
		Dir: c.Dir, MoreDirs: c.MoreDirs, Capacity: c.Capacity, Memory: c.Memory, DirectoryMemory: c.DirectoryMemory,
		Clients: c.Clients, Peers: c.Peers, Token: c.Token, Parent: c.Parent, Intercept: intercept,
		Policy: evict.Policy(c.Policy), Jump: c.Jump, Split: c.Split, Threshold: c.AdmitAfter, Timer: c.AdmitTimer,
		PlacedOnly: c.PlacedOnly, IgnoreQuery: c.IgnoreQuery, MaxAdaptiveTTL: c.MaxAdaptiveTTL,
		StaleOnOutage: c.StaleOnOutage, OriginTimeout: c.OriginTimeout, PeerTimeout: c.PeerTimeout,
		LookupWait: c.LookupWait, StopTimeout: c.StopTimeout,
		PeerMinRate: c.PeerMinRate, IdleTimeout: c.IdleTimeout, MaxConnections: c.MaxConnections,
		FastOpen: c.FastOpen, Dial: c.Hooks.Dial, Resolve: c.Hooks.Resolve,
		Cert: c.Cert, Joins: len(c.Controllers) > 0, NeedsZone: c.servesDirect() && c.DirectZone == "",
		AccessLog: c.AccessLog, LogFormat: observe.LogFormat(c.LogFormat), Logger: c.Logger,
	}
}
