//go:build linux

package hostnet

import (
	"net/netip"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Route is the kernel's choice for a destination.
type Route struct {
	Ifindex int
	// Gateway is invalid for a destination on the link.
	Gateway netip.Addr
	// Bits is the length of the prefix that matched.
	Bits int
	// MTU is 0 unless the route has one of its own.
	MTU int
	// Multipath has the usable next hops of a route with several.
	Multipath []NextHop

	table        int
	source       netip.Addr // the preferred one
	encapsulated bool
}

// NextHop is one of the neighbours that a route leads to.
type NextHop struct {
	Ifindex int
	// Gateway is invalid for a destination on the link.
	Gateway netip.Addr
	Weight  int
}

// NextHops returns all the next hops of the route.
func (r Route) NextHops() []NextHop {
	if len(r.Multipath) > 0 {
		return r.Multipath
	}
	return []NextHop{{r.Ifindex, r.Gateway, 1}}
}

// flow is what routing rules can tell of a packet. The zero value is one of the
// host's own, as if this package had no rules.
type flow struct {
	ingress int
	source  netip.Addr
	steered bool // our rules apply
}

// lookup reports false unless the kernel would send the packet on. It reads the answers
// itself, since the netlink package skips the encapsulations that it does not know.
func lookup(dst netip.Addr, f flow) (r Route, ok bool) {
	// The first answer is the table's entry, and the second the next hop chosen from it.
	for _, flags := range []uint32{unix.RTM_F_FIB_MATCH, 0} {
		answers, err := routeRequest(dst, f, flags).Execute(unix.NETLINK_ROUTE, unix.RTM_NEWROUTE)
		if err != nil || len(answers) == 0 {
			return Route{}, false
		}
		header := nl.DeserializeRtMsg(answers[0])
		attributes, err := nl.ParseRouteAttr(answers[0][header.Len():])
		if err != nil || header.Type != unix.RTN_UNICAST {
			return Route{}, false
		}
		entry := flags == unix.RTM_F_FIB_MATCH
		if entry {
			r.Bits = int(header.Dst_len)
		}
		for _, a := range attributes {
			r.read(a.Attr.Type&^unix.NLA_F_NESTED, a.Value, entry)
		}
	}
	return r, true
}

func routeRequest(dst netip.Addr, f flow, flags uint32) *nl.NetlinkRequest {
	request := nl.NewNetlinkRequest(unix.RTM_GETROUTE, unix.NLM_F_REQUEST)
	header := &nl.RtMsg{RtMsg: unix.RtMsg{Family: unix.AF_INET6, Dst_len: 128, Flags: flags}}
	request.AddData(header)
	request.AddData(nl.NewRtAttr(unix.RTA_DST, dst.AsSlice()))
	if f.source.IsValid() {
		header.Src_len = 128
		request.AddData(nl.NewRtAttr(unix.RTA_SRC, f.source.AsSlice()))
	}
	if f.ingress != 0 {
		request.AddData(nl.NewRtAttr(unix.RTA_IIF, nl.Uint32Attr(uint32(f.ingress))))
	} else if !f.steered {
		request.AddData(nl.NewRtAttr(unix.RTA_MARK, nl.Uint32Attr(RouterMark)))
	}
	return request
}

func (r *Route) read(attribute uint16, value []byte, entry bool) {
	number := func(b []byte) int { return int(nl.NativeEndian().Uint32(b)) }
	switch {
	case attribute == unix.RTA_ENCAP_TYPE:
		r.encapsulated = true
	case attribute == unix.RTA_MULTIPATH:
		r.readMultipath(value)
	case entry && attribute == unix.RTA_TABLE:
		r.table = number(value)
	case entry && attribute == unix.RTA_PREFSRC:
		r.source, _ = netip.AddrFromSlice(value)
	case entry && attribute == unix.RTA_METRICS:
		metrics, _ := nl.ParseRouteAttr(value)
		for _, m := range metrics {
			if m.Attr.Type == unix.RTAX_MTU {
				r.MTU = number(m.Value)
			}
		}
	case !entry && attribute == unix.RTA_OIF:
		r.Ifindex = number(value)
	case !entry && attribute == unix.RTA_GATEWAY:
		r.Gateway, _ = netip.AddrFromSlice(value)
	}
}

func (r *Route) readMultipath(value []byte) {
	r.Multipath = nil
	for len(value) >= unix.SizeofRtNexthop {
		header := nl.DeserializeRtNexthop(value).RtNexthop
		length := min(max(int(header.Len), unix.SizeofRtNexthop), len(value))
		hop := NextHop{Ifindex: int(header.Ifindex), Weight: int(header.Hops) + 1}
		nested, _ := nl.ParseRouteAttr(value[unix.SizeofRtNexthop:length])
		for _, a := range nested {
			switch a.Attr.Type {
			case unix.RTA_ENCAP_TYPE:
				r.encapsulated = true
			case unix.RTA_GATEWAY:
				hop.Gateway, _ = netip.AddrFromSlice(a.Value)
			}
		}
		if header.Flags&(unix.RTNH_F_DEAD|unix.RTNH_F_LINKDOWN) == 0 {
			r.Multipath = append(r.Multipath, hop)
		}
		value = value[length:]
	}
}

// sameWay allows for the equal paths of one entry, of which a lookup picks by its source.
func (r Route) sameWay(other Route) bool {
	return r.table == other.table && r.Bits == other.Bits ||
		r.Ifindex == other.Ifindex && r.Gateway == other.Gateway && r.encapsulated == other.encapsulated
}
