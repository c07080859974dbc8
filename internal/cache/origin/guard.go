package origin

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"huecache/internal/protocol/nodeinfo"
)

// ErrForbidden says that a server which a client has chosen is not on the public Internet.
var ErrForbidden = errors.New("this cache passes nothing to its own or a private address, or to that port")

var (
	// globalIPv6 has every public IPv6 address.
	globalIPv6 = netip.MustParsePrefix("2000::/3")
	// nat64 has an IPv4 address in its last bytes.
	nat64 = netip.MustParsePrefix("64:ff9b::/96")
	// internal are the networks that package netip takes for public, and that lead inside an operator's.
	internal = []netip.Prefix{
		netip.MustParsePrefix("0.0.0.0/8"),
		netip.MustParsePrefix("100.64.0.0/10"), // behind carrier NAT
		netip.MustParsePrefix("192.0.0.0/24"),  // for transition protocols
		netip.MustParsePrefix("198.18.0.0/15"), // for benchmarks
		netip.MustParsePrefix("240.0.0.0/4"),
		netip.MustParsePrefix("2001::/32"), // Teredo and 6to4 lead to any IPv4 address
		netip.MustParsePrefix("2002::/16"),
	}
)

// Guard dials the servers that clients choose. It takes only addresses, never names, so a name
// cannot change its answer between the check and the connection; see upstream.Dialer.
type Guard struct {
	Dial func(ctx context.Context, network, addr string) (net.Conn, error)
	// Own returns the node's own addresses.
	Own func() ([]netip.Prefix, error)
}

// DialContext returns ErrForbidden for an address that is not public, and for the ports of
// other well-known services.
func (g Guard) DialContext(ctx context.Context, network, addr string) (net.Conn, error) {
	own, err := g.Own()
	if err != nil {
		return nil, err
	}
	to, err := netip.ParseAddrPort(addr)
	host, port := to.Addr().Unmap(), to.Port()
	if err != nil || !isPublic(host, own) || port != 80 && port != 443 && port < 1024 {
		return nil, fmt.Errorf("%s: %w", addr, ErrForbidden)
	}
	conn, err := g.Dial(ctx, network, addr)
	if err != nil {
		return nil, err
	}
	// An address may be the host's by a local route alone. A connection to it then comes from it.
	if from, ok := conn.LocalAddr().(*net.TCPAddr); ok && from.AddrPort().Addr().Unmap() == host {
		conn.Close()
		return nil, fmt.Errorf("%s: %w", addr, ErrForbidden)
	}
	return conn, nil
}

func isPublic(a netip.Addr, own []netip.Prefix) bool {
	if nat64.Contains(a) {
		a = netip.AddrFrom4([4]byte(a.AsSlice()[12:]))
	}
	return a.Zone() == "" && a.IsGlobalUnicast() && !a.IsPrivate() && (a.Is4() || globalIPv6.Contains(a)) &&
		!nodeinfo.Contains(slices.Concat(internal, own), a)
}

// InterfaceAddresses returns the addresses of the host's interfaces, each as a network of its own.
func InterfaceAddresses() ([]netip.Prefix, error) {
	addrs, err := net.InterfaceAddrs()
	var own []netip.Prefix
	for _, addr := range addrs {
		if p, err := netip.ParsePrefix(addr.String()); err == nil {
			own = append(own, netip.PrefixFrom(p.Addr(), p.Addr().BitLen()))
		}
	}
	return own, err
}
