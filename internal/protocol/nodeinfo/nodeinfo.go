// Package nodeinfo is the plain data that passes between a cache node and its
// controller: what the node is told, and what it reports. Read nodeinfo.go first, for the
// Assignment and the Stats. Package nodeapi encodes these types, and package health
// measures what health.go reports.
package nodeinfo

import (
	"net/netip"

	"huecache/internal/address"
	"huecache/internal/directory"
)

// Assignment is what a controller tells a node. It replaces the previous one,
// and the node keeps its maps and slices: the caller must not change them.
type Assignment struct {
	// Site is the network's prefix. The zero value turns cooperation off.
	Site address.Site
	// Node and Name are this node's. An empty name keeps the configured one.
	Node address.Node
	Name string
	// PeerPort is where every node of the network listens for the others.
	PeerPort uint16
	Rules    address.Rules
	// RulesFile is the controller's, packed, for a node without its own.
	RulesFile []byte
	// Service says what the cache serves, and to whom. An older controller sends none.
	Service Service
	// Peers are the live nodes, with or without this one.
	Peers []address.Node
	// Members are all the caches, whatever their state. An older controller sends none.
	Members    []Member
	Encryption Encryption
	// OffSite says that this node sends nothing to the site prefix. It picks the peer
	// for a content itself, from Hot and Routes, as a switch would.
	OffSite bool
	// PeerKey is a secret that all nodes share, to sign the purges that they
	// pass on. Empty means the node's token.
	PeerKey []byte
	// Parent is the peer listener (host:port) of a cache to ask before the
	// origin. Empty means the configured one.
	Parent string
	// Intercept adds to the configured servers.
	Intercept []netip.Prefix

	// Placed is the content that this node keeps, once somebody asks for it.
	Placed map[address.Hash]bool
	// Color has this node's bit set. The node keeps content whose tag has it.
	Color address.Mask
	// Tags gives each content's color tag; other content has none.
	Tags map[address.Hash]address.Mask
	// Partitions are the parts of the hash space that this node keeps.
	Partitions []Partition
	// Policy and HybridSplit are the strategy's eviction, for a node that was given none.
	Policy      string
	HybridSplit float64
	// PlacedOnly forbids the node to store anything else.
	PlacedOnly bool

	// Via is the node field to put in a content's address: relocation by proxy.
	Via map[address.Hash]address.Node
	// Holders lists the nodes with a copy, nearest first, for resuming.
	Holders map[address.Hash][]address.Node
	// Prefetch lists URLs to fetch now instead of on the first request.
	Prefetch []string

	// Directory, if set, gives every content a home that knows its copies. Partitions
	// are then the node's slices, and only a node without a directory keeps them.
	Directory *directory.Network
	// Hot gives the node that this node's switch picks for each planned content.
	Hot map[address.Hash]address.Node
	// Routes say what it picks for other content, where there is no Directory.
	Routes []Route
	// WholePlan says that the plan is for the whole demand, and so must be followed.
	WholePlan bool
	// Subscribers gives the node behind which each prefix of clients is.
	Subscribers map[netip.Prefix]address.Node
}

// HashBits is the width of an address.Hash.
const HashBits = 48

// Partition is the hashes of a class that start with the top Bits of Prefix.
type Partition struct {
	Class  address.Class
	Prefix address.Hash
	Bits   int // 0 to HashBits
}

// Demand counts the requests of a node's own clients for one content.
type Demand struct {
	Key      string // address.Name.Key of the origin URL
	URL      string // one origin URL with that key
	Hash     address.Hash
	Class    address.Class
	Size     int64 // bytes; for a group, of the members that have been asked for so far
	Requests int64
	// Viewer is the node behind which the clients are, or 0 for the reporting one.
	Viewer address.Node
	// OriginDelay is half of the ms that the origin has just taken to answer, or 0.
	OriginDelay float32
}

// Stats are a node's counters since it started. Each answered client request
// is exactly one of LocalHits, RemoteHits, ParentHits, OriginFetches or Errors.
type Stats struct {
	Requests      int64 `json:"requests"`
	LocalHits     int64 `json:"local_hits"`
	RemoteHits    int64 `json:"remote_hits"`
	ParentHits    int64 `json:"parent_hits"`
	OriginFetches int64 `json:"origin_fetches"` // by this node or by the peer that it asked
	Errors        int64 `json:"errors"`
	PeerRequests  int64 `json:"peer_requests"` // received from nodes, this one included

	ClientBytes int64 `json:"client_bytes"` // body bytes sent to clients
	PeerBytes   int64 `json:"peer_bytes"`   // body bytes received from other nodes
	OriginBytes int64 `json:"origin_bytes"` // body bytes received from origins

	Resumed      int64 `json:"resumed"`       // transfers continued from another source
	Resets       int64 `json:"resets"`        // peer connections that broke or stalled in a response
	PeerFailures int64 `json:"peer_failures"` // peer requests that got no response

	SavedBytes       int64 `json:"saved_bytes"`       // of PeerBytes, those that no origin had to send
	Lookups          int64 `json:"lookups"`           // questions to a home, this node included
	LookupFailures   int64 `json:"lookup_failures"`   // those that it did not answer in time
	LookupDetours    int64 `json:"lookup_detours"`    // answers of which no source had the object
	LookupsUnawaited int64 `json:"lookups_unawaited"` // lookups for located titles, whose keeper was asked at once
	DirectoryEntries int64 `json:"directory_entries"` // objects known to this node as their home
	DirectoryBytes   int64 `json:"directory_bytes"`   // their memory
	DirectoryTraffic int64 `json:"directory_traffic"` // bytes of messages sent

	Objects     int64 `json:"objects"`
	StoredBytes int64 `json:"stored_bytes"`
	Capacity    int64 `json:"capacity"`     // less the shares of failed disks
	Damaged     int64 `json:"damaged"`      // stored records that failed their checksum
	WriteErrors int64 `json:"write_errors"` // records that could not be stored
	FailedDisks int64 `json:"failed_disks,omitempty"`
}
