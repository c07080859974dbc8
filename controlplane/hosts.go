package controlplane

import "net/netip"

// Host says how `huecache bundle` sets up a node's machine. The controller itself ignores it.
// docs/reference/bundles.md describes each field.
type Host struct {
	// Address is where the controller and the other caches reach the host.
	Address netip.Addr `yaml:"address"`
	// IPv6 is the next hop towards the node's pool, where Address is IPv4.
	IPv6 netip.Addr `yaml:"ipv6"`
	// Controller runs a controller on the host.
	Controller bool `yaml:"controller"`
	// Capacity is the disk space of its cache.
	Capacity Bytes `yaml:"capacity"`
	// Interfaces are those of its XDP switch. Without any, the host runs no switch.
	Interfaces []string `yaml:"interfaces"`
	// Metrics is the address on which its services serve metrics and health.
	Metrics netip.Addr `yaml:"metrics"`
	// CacheOptions and SwitchOptions are further command-line arguments.
	CacheOptions  []string `yaml:"cache_options"`
	SwitchOptions []string `yaml:"switch_options"`
	BGP           BGP      `yaml:"bgp"`
}

// BGP is how a host with a switch announces its pools to the routers next to it.
type BGP struct {
	AS        uint32       `yaml:"as"`
	Neighbors []netip.Addr `yaml:"neighbors"`
	// NeighborAS is the routers' AS number. 0 means the host's own.
	NeighborAS uint32     `yaml:"neighbor_as"`
	RouterID   netip.Addr `yaml:"router_id"`
}

// NodeNames checks the configuration, and returns the names that the nodes' certificates must have.
// A node takes the spelling that its place has on the map.
func (c Config) NodeNames() ([]string, error) {
	n, err := newNetwork(c)
	if err != nil {
		return nil, err
	}
	var names []string
	for _, node := range n.Nodes {
		names = append(names, node.Name)
	}
	return names, nil
}
