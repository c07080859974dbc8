package controlplane

import (
	"net/netip"
	"slices"

	"huecache/internal/protocol/nodeinfo"
)

// readService checks the origins, the subscribers and the zone, and puts them as the caches are told them.
func (n *network) readService() (err error) {
	for i, origin := range n.Origins {
		if _, err := nodeinfo.ParseOrigins(origin); err != nil {
			return at("origins", i).errorf("%w", err)
		}
	}
	if _, err := nodeinfo.ParseOrigins(n.Origins...); err != nil {
		return at("origins").errorf("%w", err)
	}
	for i, prefix := range n.Subscribers {
		if !prefix.IsValid() {
			return at("subscribers", i).errorf("give a prefix such as 192.0.2.0/24")
		}
	}
	n.service = nodeinfo.Service{Origins: n.Origins, Clients: n.clients()}
	if n.Zone != "" {
		n.service.Zone, err = nodeinfo.ParseZone(n.Zone)
		if err != nil {
			return at("zone").errorf("%w", err)
		}
	}
	return nil
}

// clients returns whom the caches serve, or nil if the configuration names nobody. Every cache
// serves the subscribers of every node, since they come to another while their own is down.
func (n *network) clients() nodeinfo.PrefixSet {
	clients := slices.Concat(n.Subscribers, n.switchClients())
	if len(clients) == 0 {
		return nil
	}
	if len(n.Subscribers) == 0 {
		clients = append(clients, nodeinfo.PrivateNetworks...)
	}
	return nodeinfo.NewPrefixSet(append(clients, nodeinfo.Loopback...)...)
}

// switchClients returns the clients that the configuration lists for single nodes and for interception.
func (n *network) switchClients() []netip.Prefix {
	clients := slices.Clone(n.Intercept.Clients)
	for _, node := range n.Nodes {
		clients = append(clients, node.Subscribers...)
	}
	return clients
}

// interceptedAt returns the clients whose flows the switches may hand to a node.
func (n *network) interceptedAt(place int) nodeinfo.PrefixSet {
	node := n.nodes[place]
	if !node.hasSwitch() {
		return nil
	}
	mayCache := func(site Website) bool {
		chosen, err := n.findNode(site.Node)
		return site.Node == "" || err == nil && chosen == place
	}
	switch {
	case slices.ContainsFunc(n.Intercept.Sites, mayCache):
		return nodeinfo.NewPrefixSet(n.switchClients()...)
	case len(n.Intercept.Servers) > 0:
		return nodeinfo.NewPrefixSet(slices.Concat(n.Intercept.Clients, node.Subscribers)...)
	}
	return nil
}

// serviceOf returns what a node serves. One that has left the configuration
// goes on serving the clients that still come, and counts as drained.
func (n *network) serviceOf(name string) nodeinfo.Service {
	service := n.service
	place, listed := n.place(name)
	if !listed {
		service.Drained = true
		return service
	}
	service.Drained, service.Intercepted = n.nodes[place].Drain, n.interceptedAt(place)
	return service
}
