package controlplane

import (
	"net/netip"
	"time"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/planning"
	"huecache/internal/protocol/nodeapi"
	"huecache/solver"
)

// Config is the configuration file; docs/reference/configuration.md describes each field.
// Start from [DefaultConfig] or [LoadConfig].
type Config struct {
	Version int `yaml:"version"`

	// Listen is where cache nodes and operators' commands connect.
	Listen string `yaml:"listen"`
	// Cert is the controller's file from `huecache certs`.
	Cert string `yaml:"cert"`
	// Insecure allows channels without TLS beyond loopback where Cert is empty.
	Insecure bool `yaml:"insecure"`
	Page     Page `yaml:"page"`
	// State is the embedded store's file. Without it or Etcd nothing is kept.
	State string `yaml:"state"`
	Etcd  Etcd   `yaml:"etcd"`

	Site     Site   `yaml:"site"`
	MTU      uint16 `yaml:"mtu"`
	PeerPort uint16 `yaml:"peer_port"`
	// PeerTLS is "auto", "required" or "off": when the caches use TLS with each other. Empty means auto.
	PeerTLS string `yaml:"peer_tls" json:",omitempty"`
	// Topology is a network map's file. Links are added to it.
	Topology string `yaml:"topology"`
	Links    []Link `yaml:"links"`
	// Nodes are the places with a cache, a switch or both. Other places are ordinary routers.
	Nodes []Node `yaml:"nodes"`
	// Hosts holds the defaults of each node's Host.
	Hosts Host `yaml:"hosts" json:",omitzero"`

	// Origins, Subscribers and Zone are sent to the caches, in place of --origin, --allow and --direct-zone.
	Origins     []string       `yaml:"origins" json:",omitempty"`
	Subscribers []netip.Prefix `yaml:"subscribers" json:",omitempty"`
	Zone        string         `yaml:"zone" json:",omitempty"`

	// Rules is the caches' rules file, which is followed and sent to each that has none of its own.
	Rules     string    `yaml:"rules" json:",omitempty"`
	Keys      Keys      `yaml:"keys"`
	Classes   []Class   `yaml:"classes"`
	Intercept Intercept `yaml:"intercept"`

	Plan       Planning   `yaml:"plan"`
	Titles     Titles     `yaml:"titles" json:",omitzero"`
	Period     Period     `yaml:"period"`
	FlashCrowd FlashCrowd `yaml:"flash_crowd"`
	Demand     Counting   `yaml:"demand"`
	Relocation Relocation `yaml:"relocation"`
	Health     Health     `yaml:"health"`
	Exchange   Exchange   `yaml:"exchange"`
}

// Page is the read-only status page.
type Page struct {
	Listen string `yaml:"listen"`
	// Insecure serves it beyond loopback without asking for an admin certificate.
	Insecure bool `yaml:"insecure"`
}

// Etcd is the store that several controllers share.
type Etcd struct {
	Endpoints []string      `yaml:"endpoints"`
	Prefix    string        `yaml:"prefix"`
	Lease     time.Duration `yaml:"lease"`
	// CA, Cert and Key are PEM files, as for etcdctl.
	CA       string `yaml:"ca"`
	Cert     string `yaml:"cert"`
	Key      string `yaml:"key"`
	Insecure bool   `yaml:"insecure"`
}

// Link joins two places by name.
type Link struct {
	A         string  `yaml:"a"`
	B         string  `yaml:"b"`
	DelayMS   float64 `yaml:"delay_ms"`
	Bandwidth Rate    `yaml:"bandwidth"`
}

// Node is a cache and, if it has one, its switch.
type Node struct {
	Name string `yaml:"name"`
	// ID is the node field of its addresses, from 1 to 4095.
	ID NodeID `yaml:"id"`
	// Switch is zero for a node without one. Its peers then reach it at the address of its peer listener.
	Switch Switch `yaml:"switch"`
	// PeerAddress, an IP address with or without a port, replaces that address.
	PeerAddress string `yaml:"peer_address" json:",omitempty"`
	// Capacity is how much of the cache plans may fill; 0 is all that it reports.
	Capacity Bytes `yaml:"capacity"`
	// NoCache marks a switch that only steers.
	NoCache bool `yaml:"no_cache"`
	// Egress marks a node through which origins are reached.
	Egress bool `yaml:"egress"`
	// Drain lets its connections finish, and gives it no new ones.
	Drain bool `yaml:"drain"`
	// Subscribers are the clients behind this node. Every cache serves them, their direct requests count as its
	// demand, and its switch alone intercepts their flows.
	Subscribers []netip.Prefix `yaml:"subscribers"`
	// Host is for `huecache bundle`.
	Host Host `yaml:"host" json:",omitzero"`
}

// Switch is a P4Runtime server.
type Switch struct {
	Address  string `yaml:"address"`
	DeviceID uint64 `yaml:"device_id"`
	// Insecure turns TLS off for this switch, as BMv2 may need.
	Insecure bool `yaml:"insecure"`
	// Routes are for BMv2, which has no kernel to learn them from.
	Routes []Route `yaml:"routes"`
}

// Route is a next hop: a port, and the MAC addresses of the frames sent there.
type Route struct {
	Prefix      netip.Prefix `yaml:"prefix"`
	Port        uint16       `yaml:"port"`
	Source      string       `yaml:"source"`
	Destination string       `yaml:"destination"`
}

// Keys say how a URL becomes a content key and its hash.
type Keys struct {
	IgnoreQuery bool     `yaml:"ignore_query"`
	Groups      []string `yaml:"groups"`
	Secret      string   `yaml:"secret"`
}

// Class is a kind of content.
type Class struct {
	Class ClassID `yaml:"class"`
	// Match holds regular expressions on the key.
	Match []string `yaml:"match"`
	DSCP  *uint8   `yaml:"dscp"`
	// Egress names the place through which its origins are reached.
	Egress string `yaml:"egress"`
}

// Intercept selects the port-80 flows that switches hand to caches.
type Intercept struct {
	Clients []netip.Prefix `yaml:"clients"`
	// Servers' flows go to each switch's own cache.
	Servers []netip.Prefix `yaml:"servers"`
	// Sites' flows go to one cache for the whole network.
	Sites []Website `yaml:"sites"`
	// Resolve is the time between two look-ups of the sites.
	Resolve time.Duration `yaml:"resolve"`
}

// Website is a host name and the node that caches it. If that is empty, each plan picks one by demand.
type Website struct {
	Host string `yaml:"host"`
	Node string `yaml:"node"`
}

// Planning says how a placement is made.
type Planning struct {
	Strategy solver.Strategy `yaml:"strategy"`
	// Objective is "delay" or "traffic".
	Objective string `yaml:"objective"`
	// TransitCost is what a byte from an origin costs under "traffic", in bytes over
	// one link; nil means [solver.DefaultTransitCost].
	TransitCost *float64 `yaml:"transit_cost" json:",omitempty"`
	Colors      int      `yaml:"colors"`
	OnPath      bool     `yaml:"on_path"`
	// Separators is "search", "gamma" or a list of ranks: how color divides its classes
	// of popularity. Empty means search. GammaTheta is the law's scale; 0 means 170.6067.
	Separators string  `yaml:"separators" json:",omitempty"`
	GammaTheta float64 `yaml:"gamma_theta" json:",omitempty"`
	// Split is the share of each cache that color keeps for content without its color; 0 means 0.1.
	Split float64 `yaml:"split" json:",omitempty"`
	// LeastServed is [solver.Options.LeastServed], for cphr.
	LeastServed float64 `yaml:"least_served" json:",omitempty"`
	// Rho is the share of the demand's bytes that a plan may leave to origins.
	Rho *float64 `yaml:"rho" json:",omitempty"`
	// OriginDelayMS is the delay of a miss; 0 takes each content's own, as the caches
	// measure it, and until then estimates it from the topology.
	OriginDelayMS float64  `yaml:"origin_delay_ms"`
	MaxCopies     int      `yaml:"max_copies"`
	MaxStretchMS  *float64 `yaml:"max_stretch_ms"`
	MaxTransit    Rate     `yaml:"max_transit"`
	// LinkLimits keeps each link's load within its bandwidth.
	LinkLimits bool `yaml:"link_limits"`
	// Effort scales the search of the strategies auto and ga.
	Effort float64 `yaml:"effort"`
	// Entries is "all" or "demanded": which placed contents a switch gets before
	// it reports a miss.
	Entries string        `yaml:"entries"`
	Timeout time.Duration `yaml:"timeout"`
	// Prefetch has holders fetch what is placed before anybody asks them for it.
	Prefetch bool `yaml:"prefetch"`
	// PlacedOnly has the caches store nothing but what a plan gives them.
	PlacedOnly bool `yaml:"placed_only" json:",omitempty"`
	// File is a plan to serve, as `huecache plan --json` writes it. The controller then makes none.
	File string `yaml:"file" json:",omitempty"`
	// Manual leaves planning to [Controller.Replan] and [Controller.Adopt].
	Manual bool `yaml:"-"`
}

// Titles bounds the entries that follow the copies of busy titles, under the strategy auto.
type Titles struct {
	// Max is the number of located titles; 0 locates none.
	Max int `yaml:"max"`
	// WritesPerSecond is what their changes may cost each switch.
	WritesPerSecond int `yaml:"writes_per_second"`
}

// Period is the time between plans. It grows by Increase after a plan that
// gained less than Tolerance, and is multiplied by Decrease after any other.
type Period struct {
	Min       time.Duration `yaml:"min"`
	Max       time.Duration `yaml:"max"`
	Increase  time.Duration `yaml:"increase"`
	Decrease  float64       `yaml:"decrease"`
	Tolerance float64       `yaml:"tolerance"`
}

// FlashCrowd is the demand for an unplaced content that starts a plan at once.
type FlashCrowd struct {
	Requests int64         `yaml:"requests"`
	Window   time.Duration `yaml:"window"`
}

// Counting says how demand is remembered.
type Counting struct {
	HalfLife time.Duration `yaml:"half_life"`
	// Unplaced bounds the list of contents that no cache holds.
	Unplaced int           `yaml:"unplaced"`
	Save     time.Duration `yaml:"save"`
}

// Relocation says how requests find a content that has moved.
type Relocation struct {
	// Method is "entries", "proxy", "rule" or "hybrid".
	Method       string        `yaml:"method"`
	RuleLifetime time.Duration `yaml:"rule_lifetime"`
	// RuleCost is what hybrid counts a rule as, in updates of a proxy; 0 means 1.
	RuleCost float64 `yaml:"rule_cost"`
}

// Health says when a cache counts as dead.
type Health struct {
	Timeout time.Duration `yaml:"timeout"`
	// Grace is how long the caches have to find a controller that has just started.
	Grace time.Duration `yaml:"grace"`
	// Settle is how long a cache's arrival or loss must last before a new plan.
	Settle time.Duration `yaml:"settle"`
}

// Exchange is this network's membership of an exchange point.
type Exchange struct {
	Address string `yaml:"address"`
	// Name is this ISP's at the exchange. It defaults to the one in Cert.
	Name string `yaml:"name"`
	// Cert is a controller's file from the exchange's own authority.
	Cert     string `yaml:"cert"`
	Insecure bool   `yaml:"insecure"`
	// Cache is the host and port from which nodes fetch the exchange's content.
	Cache string `yaml:"cache"`
	// Threshold is the requests within one Timer that earn a content a place
	// without the exchange.
	Threshold int64         `yaml:"threshold"`
	Timer     time.Duration `yaml:"timer"`
	// KeepAll lets the caches use their spare room for content below the thresholds.
	KeepAll bool `yaml:"keep_all"`
}

const (
	configVersion = 1
	byEntries     = "entries"
)

// DefaultConfig returns every default, and no nodes.
func DefaultConfig() Config {
	return Config{
		Version: configVersion, Listen: "127.0.0.1:" + nodeapi.DefaultPort,
		Site: address.DefaultSite, MTU: steer.DefaultMTU, PeerPort: 8081,
		Etcd:      Etcd{Prefix: "/huecache", Lease: 5 * time.Second},
		Intercept: Intercept{Resolve: time.Minute},
		Plan: Planning{
			Strategy: solver.Auto, Objective: solver.DefaultObjective.String(), Effort: 1, Entries: "all",
			Timeout: 5 * time.Minute,
		},
		Titles:     Titles{Max: 1_000_000, WritesPerSecond: 1000},
		Period:     Period{Min: time.Minute, Max: time.Hour, Increase: time.Minute, Decrease: 0.5, Tolerance: 0.05},
		FlashCrowd: FlashCrowd{Requests: 100, Window: 10 * time.Second},
		Demand:     Counting{HalfLife: time.Hour, Unplaced: planning.DefaultUnplaced, Save: time.Minute},
		Relocation: Relocation{Method: byEntries, RuleLifetime: 10 * time.Minute},
		Health:     Health{Timeout: 1500 * time.Millisecond, Grace: 10 * time.Second, Settle: 30 * time.Second},
		Exchange:   Exchange{Threshold: 100, Timer: 10 * time.Minute},
	}
}
