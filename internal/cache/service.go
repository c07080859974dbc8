package cache

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"huecache/internal/protocol/nodeinfo"
)

// This file decides what the node serves, and to whom. Its own --origin and --allow
// each replace what the controller says.

// service is the outcome of an assignment's nodeinfo.Service.
type service struct {
	origins []Origin
	clients nodeinfo.PrefixSet
	// refused has a sentence for each of the controller's settings that is not in force.
	refused []string
	// assigned is false until the node has had an assignment, from the controller or from its disk.
	assigned bool
}

// configuredService is what a node serves before any assignment. Without flags,
// that is no origin, and only the private networks.
func (c Config) configuredService() *service {
	s := &service{origins: c.Origins, clients: nodeinfo.NewPrefixSet(c.Clients...)}
	if c.Clients == nil {
		s.clients = nodeinfo.NewPrefixSet(DefaultClients...)
	}
	return s
}

// nextService merges the controller's settings with the node's own. Where it must refuse one, the last stays.
func (n *Node) nextService(told nodeinfo.Service) *service {
	last, next := n.service.Load(), n.config.configuredService()
	next.assigned = true
	if len(n.config.Origins) == 0 {
		var err error
		next.origins, err = ParseOrigins(told.Origins...)
		if err != nil {
			next.origins = last.origins
			next.refused = append(next.refused, fmt.Sprintf("it keeps its old origins: %v", err))
		}
	}
	if n.config.Clients == nil && told.Clients != nil {
		next.clients = told.Clients
		if n.config.PassUnlisted && includesEveryone(told.Clients) {
			next.clients = last.clients
			next.refused = append(next.refused, fmt.Sprintf("it keeps its old subscribers: %v", errOpenProxy))
		}
	}
	return next
}

var errOpenProxy = errors.New("--pass-unlisted for every address would make an open proxy; give --allow your networks")

func includesEveryone(clients nodeinfo.PrefixSet) bool {
	return clients.Covers(netip.PrefixFrom(netip.IPv4Unspecified(), 0)) ||
		clients.Covers(netip.PrefixFrom(netip.IPv6Unspecified(), 0))
}

// takeService puts the origins into force. The clients are part of the node's Network.
func (n *Node) takeService(next *service) {
	last := n.service.Swap(next)
	log := n.handler.Meter
	if !slices.Equal(last.origins, next.origins) {
		_ = n.handler.Resolver.SetOrigins(next.origins) // ParseOrigins has checked them
		log.Info("the controller's origins are in force", "origins", len(next.origins))
	}
	if !slices.Equal(last.clients, next.clients) {
		log.Info("the controller's subscribers are in force", "prefixes", len(next.clients))
	}
	for _, refusal := range next.refused {
		if !slices.Contains(last.refused, refusal) {
			log.Error("a setting of the controller is refused", "reason", refusal)
		}
	}
}

// Origins returns those in force. The caller must not change them.
func (n *Node) Origins() []Origin { return n.handler.Resolver.Origins() }

// Assigned reports whether the node has had an assignment, from the controller or from its disk.
func (n *Node) Assigned() bool { return n.service.Load().assigned }

// InterceptedClients returns the clients whose flows may arrive. A flow needs
// a server of its own address family, so those of a family without servers have none.
func (n *Node) InterceptedClients() (clients nodeinfo.PrefixSet) {
	w := n.Network()
	var ipv4, ipv6 bool
	for _, server := range w.Intercept {
		is4 := nodeinfo.Unmap(server).Addr().Is4()
		ipv4, ipv6 = ipv4 || is4, ipv6 || !is4
	}
	for _, client := range w.Service.Intercepted {
		if client.Addr().Is4() && ipv4 || client.Addr().Is6() && ipv6 {
			clients = append(clients, client)
		}
	}
	return clients
}

// ServiceProblems has a sentence for each reason why the node refuses clients that it is meant to serve.
func (n *Node) ServiceProblems() []string {
	s, w := n.service.Load(), n.Network()
	problems := slices.Clone(s.refused)
	if s.assigned && len(s.origins) == 0 && n.Rules() == nil && len(w.Intercept) == 0 && !n.config.PassUnlisted {
		problems = append(problems, "it has no origin, and refuses every request; list origins at the controller")
	}
	if s.assigned && n.config.NeedsZone && w.Service.Zone == "" {
		problems = append(problems, "it listens for direct clients, and has no zone; set zone at the controller")
	}
	if n.config.Clients == nil {
		return problems // the controller's list has every subscriber
	}
	for _, prefix := range n.InterceptedClients() {
		if !s.clients.Covers(prefix) {
			return append(problems, fmt.Sprintf(
				"it refuses intercepted flows from %s; add that to its --allow, or drop the flag", prefix))
		}
	}
	return problems
}
