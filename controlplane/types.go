package controlplane

import (
	"huecache/internal/address"
	"huecache/internal/control/status"
	"huecache/internal/planning"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/units"
)

// The types of a [Config]'s fields.
type (
	Site    = address.Site  // an IPv6 /48; UnmarshalText reads one
	NodeID  = address.Node  // from 1 to 4095
	ClassID = address.Class // from 0 to 15
	Bytes   = units.Bytes
	Rate    = units.Rate // in bits per second
)

// Status is a controller's account of its network; docs/operate/status.md describes it.
type Status = status.Status

// The parts of a [Status].
type (
	NodeStatus       = status.Node
	PlaceStatus      = status.Place
	PathStatus       = status.Path
	LinkStatus       = status.Link
	ContentStatus    = status.Content
	Location         = status.Location
	CopyStatus       = status.Copy
	TitleStatus      = status.Title
	TitlesStatus     = status.Titles
	PlanStatus       = status.Plan
	RelocationStatus = status.Relocations
	RelocationCosts  = planning.Operations
	ControlStatus    = status.Control
	ExchangeStatus   = status.Exchange
	CacheStats       = nodeinfo.Stats
)
