package cache

import (
	"huecache/internal/cache/serve"
	"huecache/internal/cache/target"
	"huecache/internal/protocol/nodeinfo"
)

// The types in a Node's methods.
type (
	Assignment   = nodeinfo.Assignment
	Partition    = nodeinfo.Partition
	Demand       = nodeinfo.Demand
	Stats        = nodeinfo.Stats
	Origin       = target.Origin
	Role         = serve.Role
	ServeOptions = serve.Options
)

// The roles.
const Client, Peer, Direct, Intercept, Tunnel = serve.Client, serve.Peer, serve.Direct, serve.Intercept, serve.Tunnel

// ParseOrigins reads origins of the form URL or HOST=URL.
func ParseOrigins(texts ...string) ([]Origin, error) { return target.ParseOrigins(texts...) }
