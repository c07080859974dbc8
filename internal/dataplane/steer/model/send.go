package model

import (
	"net/netip"
	"slices"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
)

// send tunnels the packet from an address, unless it goes bare.
func (r *run) send(p packet, dst address.Content, node address.Node, bare bool, from netip.Addr) Verdict {
	t, tunnel := r.Tables, !bare
	if tunnel && !r.fits(p) {
		return r.tooBig(p)
	}
	if _, ok := r.route(node); !ok && !tunnel {
		return r.forward(node)
	}
	p.lowerHops()
	if dscp, ok := t.DSCP[dst.Class]; ok {
		be.PutUint32(p.bytes, p.head()&^(steer.MaxDSCP<<22)|uint32(dscp)<<22)
	}
	if !tunnel {
		return r.forward(node)
	}
	dst.Node = node
	return r.encapsulate(p, p.head(), from, t.Site.Addr(dst), node)
}

func (r *run) fits(p packet) bool { return p.length()+steer.TunnelOverhead <= int(r.Tables.MTU) }

func (r *run) encapsulate(p packet, head uint32, src, dst netip.Addr, node address.Node) Verdict {
	outer := ip6Header(head, p.length(), byte(p.pick(protoIP6, protoIP4)), src, dst)
	r.frame = slices.Concat(be.AppendUint16(r.frame[:12:12], typeIP6), outer, p.bytes)
	return r.forward(node)
}

func (r *run) route(node address.Node) (route steer.Route, ok bool) {
	longest := -1
	for prefix, candidate := range r.Tables.Routes {
		if prefix.Bits() > longest && prefix.Contains(r.Tables.Site.Host(node)) {
			longest, route = prefix.Bits(), candidate
		}
	}
	return route, longest >= 0
}

func (r *run) forward(node address.Node) Verdict {
	route, ok := r.route(node)
	switch {
	case !ok && node == r.Tables.Self:
		return r.finish(steer.NoRoute, Drop)
	case !ok:
		return r.finish(steer.NoRoute, Pass)
	}
	copy(r.frame, slices.Concat(route.Destination[:], route.Source[:]))
	r.tags = route.Tags
	return Forward
}

func (r *run) tooBig(p packet) Verdict {
	r.count(steer.TooBig)
	if r.frame[6]&1 != 0 || p.six && p.bytes[8] == 0xff || !p.six && p.bytes[12] >= 224 || p.isICMPError() {
		return Drop
	}
	icmp := be.AppendUint32([]byte{byte(p.pick(2, 3)), byte(p.pick(0, 4)), 0, 0},
		uint32(r.Tables.MTU-steer.TunnelOverhead))
	icmp = append(icmp, p.bytes[:p.pick(104, 40)]...)
	var ip, pseudo []byte
	if p.six {
		ip = ip6Header(6<<28, len(icmp), protoICMP6, r.Tables.Site.Host(r.Tables.Self), p.src())
		pseudo = slices.Concat(ip[8:], ip[4:6], []byte{0, protoICMP6})
	} else {
		ip = slices.Concat([]byte{0x45, 0, 0, byte(ip4Len + len(icmp)), 0, 0, 0, 0, defaultHops, protoICMP4, 0, 0},
			p.bytes[16:20], p.bytes[12:16])
		be.PutUint16(ip[10:], checksum(ip))
	}
	be.PutUint16(icmp[2:], checksum(slices.Concat(pseudo, icmp)))
	r.frame = slices.Concat(r.frame[6:12], r.frame[:6], r.frame[12:14], ip, icmp)
	return Reply
}
