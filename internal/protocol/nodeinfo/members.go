package nodeinfo

import (
	"net/netip"

	"huecache/internal/address"
)

// Protocol is the version of what caches and controllers say to each other. It rises
// when others must know that one can do something new. Releases before 0.3.0 name no
// version, which reads as 0.
const Protocol = 3

// The first version of each ability.
const (
	// OffSiteProtocol lets a cache reach its peers at ordinary addresses.
	OffSiteProtocol = 3
	// ShortReportProtocol lets a cache leave out of a report what has not changed.
	ShortReportProtocol = 3
	// PurgeNewsProtocol has the controller say when its purge log has changed.
	PurgeNewsProtocol = 3
)

// Member is a cache of the network, whatever its state.
type Member struct {
	Node address.Node
	Name string
	// Plain marks a stock cache or release 0.1.0, which have neither TLS nor a log of purges.
	Plain bool
	// OffSite says that the node which is told this reaches the member at Address, and not through
	// the site prefix, because one of the two has no switch. Address is zero until the controller
	// has heard from the member.
	OffSite bool
	Address netip.AddrPort
	// AwaitsSwitch says that its switch has yet to get its first tables, so that the site prefix does not lead there.
	AwaitsSwitch bool
}

// Encryption says when the traffic between caches uses TLS.
type Encryption uint32

// With PreferTLS, only connections that are addressed to a member which is not Plain use it.
const (
	NoTLS Encryption = iota
	PreferTLS
	RequireTLS
)

// Route is one of the rules by which a node's switch steers what has no content entry. The first match counts.
type Route struct {
	// Color, if set, matches the tags that have it. Otherwise Partition matches.
	Color address.Mask
	Partition
	Node address.Node
}
