package tracing

import (
	"slices"

	"github.com/gopacket/gopacket/layers"

	"huecache/internal/address"
	"huecache/internal/dataplane/inspect"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/steer/model"
)

// The offsets of an IPv6 header's fields.
const (
	nextHeaderOffset = 6
	hopLimitOffset   = 7
	ipv6Length       = 40
)

// onBMv2 runs the model, and then does what BMv2 does in the place of a kernel: it routes
// other IPv6 packets, and drops the rest.
func onBMv2(t *steer.Tables, s *model.Switch, frame []byte) inspect.Outcome {
	o, in := inspect.Outcome{Result: s.Process(frame)}, readHeaders(frame)
	nodes := []address.Node{t.Self}
	if dst := destination(t.Site, o.Frame); dst != nil && dst.Node != address.AnyNode {
		nodes = append(nodes, dst.Node)
	}
	for _, node := range nodes {
		if route, found := routeTo(t, t.Site.Host(node)); found {
			o.NextHops = append(o.NextHops, numberedHop(node, route))
		}
	}
	if in.destination.Is4In6() && o.Counted[0] == steer.Intercept {
		o.Verdict, o.Counted = model.Pass, []steer.Counter{steer.Other}
	}
	if o.Verdict != model.Pass {
		return o
	}
	route, found := routeTo(t, in.destination)
	if !found || o.Counted[0] != steer.Other || !isRoutable(in, frame) {
		o.Verdict, o.Frame = model.Drop, nil
		return o
	}
	const typeLength = 2
	packet := slices.Clone(frame[in.ip-typeLength:])
	packet[typeLength+hopLimitOffset]--
	o.Verdict, o.Frame = model.Forward, slices.Concat(route.Destination[:], route.Source[:], route.Tags.Bytes(), packet)
	o.NextHops = []inspect.NextHop{numberedHop(address.AnyNode, route)}
	return o
}

func isRoutable(h headers, frame []byte) bool {
	if h.ip == 0 || h.destination.Is4In6() || len(frame) < h.ip+ipv6Length || frame[0]&1 != 0 {
		return false
	}
	ip := frame[h.ip:]
	discovery := ip[nextHeaderOffset] == byte(layers.IPProtocolICMPv6) && len(ip) > ipv6Length &&
		ip[ipv6Length] >= layers.ICMPv6TypeRouterSolicitation && ip[ipv6Length] <= layers.ICMPv6TypeRedirect
	onLink := h.destination.IsMulticast() || h.destination.IsLinkLocalUnicast() || h.source.IsLinkLocalUnicast()
	return ip[hopLimitOffset] > 1 && !discovery && !onLink
}
