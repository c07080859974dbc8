package nodeinfo

import (
	"time"
)

// Other stands in Traffic for the hosts or rules that have no row of their own, and NoRule for the
// requests to which no rule applies. Neither is a valid name of a host or of a rule.
const (
	Other  = "(other)"
	NoRule = "(none)"
)

// Traffic is what a node has served since it started, by the origin's host and by rule.
type Traffic struct {
	Hosts map[string]Volume `json:"hosts,omitempty"`
	Rules map[string]Volume `json:"rules,omitempty"`
}

// Volume is the traffic of one host, of one rule, or of a period.
type Volume struct {
	// Requests came from clients, and Hits of them were answered without an origin.
	Requests int64 `json:"requests"`
	Hits     int64 `json:"hits"`
	// ClientBytes were sent to clients, and OriginBytes were received from origins. Both count bodies.
	ClientBytes int64 `json:"client_bytes"`
	OriginBytes int64 `json:"origin_bytes"`
	// Uncached has the part of ClientBytes that came from an origin and left nothing in the
	// store for the next client, by uncached.Reason.
	Uncached map[string]int64 `json:"uncached,omitempty"`
}

// Saved returns the bytes that clients got and no origin sent. It is negative where more was
// fetched than served, as at a node that fetches for its peers.
func (v Volume) Saved() int64 { return v.ClientBytes - v.OriginBytes }

// Add adds more to v, which must not share its map with a copy.
func (v *Volume) Add(more Volume) {
	v.Requests += more.Requests
	v.Hits += more.Hits
	v.ClientBytes += more.ClientBytes
	v.OriginBytes += more.OriginBytes
	for reason, bytes := range more.Uncached {
		v.AddUncached(reason, bytes)
	}
}

// AddUncached adds to one reason's bytes.
func (v *Volume) AddUncached(reason string, bytes int64) {
	if v.Uncached == nil {
		v.Uncached = map[string]int64{}
	}
	v.Uncached[reason] += bytes
}

// MaxFetchTime bounds a fetch that an operator has asked for.
const MaxFetchTime = 20 * time.Second

// Fetched is a request that a node has made for an operator, and where its time went.
type Fetched struct {
	// Status is 0 if no response began.
	Status int `json:"status"`
	// Source is local, remote, parent, origin or error.
	Source      string `json:"source,omitempty"`
	Peer        string `json:"peer,omitempty"`
	CacheStatus string `json:"cache_status,omitempty"`
	Bytes       int64  `json:"bytes"`
	// FirstByteMS and TotalMS run from the start of the request.
	FirstByteMS float64 `json:"first_byte_ms"`
	TotalMS     float64 `json:"total_ms"`
	Steps       []Step  `json:"steps"`
	// Problem says why the node has not read a whole response.
	Problem string `json:"problem,omitempty"`
}

// Step is one wait of a request.
type Step struct {
	// Kind is lookup, collapsed, peer, origin or unfinished. The last three include the dns,
	// connect and tls steps that begin during it.
	Kind   string `json:"kind"`
	Server string `json:"server,omitempty"`
	// StartMS runs from the start of the request.
	StartMS    float64 `json:"start_ms"`
	DurationMS float64 `json:"duration_ms"`
	// Result is the status that the server sent, or the error.
	Result string `json:"result,omitempty"`
}

// The kinds of step.
const (
	LookupStep    = "lookup"
	CollapsedStep = "collapsed"
	PeerStep      = "peer"
	OriginStep    = "origin"
	DNSStep       = "dns"
	ConnectStep   = "connect"
	TLSStep       = "tls"
	// UnfinishedStep is the wait that was under way when the node gave up.
	UnfinishedStep = "unfinished"
)
