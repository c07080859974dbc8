package origin

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"huecache/internal/cache/nodeinfo"
)

// nextAddressAfter is how long one address of a host may keep the others waiting.
const nextAddressAfter = 2 * time.Second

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

// Guard dials the servers that clients choose. It resolves a name once and dials the address that it
// has judged, so a name cannot change its answer in between.
type Guard struct {
	Dial    func(ctx context.Context, network, addr string) (net.Conn, error)
	Resolve func(ctx context.Context, host string) ([]netip.Addr, error)
	// Own returns the node's own addresses.
	Own func() ([]netip.Prefix, error)
}

// DialContext returns ErrForbidden for a host that has no public address, and for the ports of
// other well-known services.
func (g Guard) DialContext(ctx context.Context, network, addr string) (net.Conn, error) {
	host, portText, err := net.SplitHostPort(addr)
	if err != nil {
		return nil, err
	}
	port, err := strconv.ParseUint(portText, 10, 16)
	if err != nil || port != 80 && port != 443 && port < 1024 {
		return nil, fmt.Errorf("%s: %w", addr, ErrForbidden)
	}
	addrs, err := g.publicAddresses(ctx, host)
	if err != nil {
		return nil, err
	}
	last := len(addrs) - 1
	for _, a := range addrs[:last] {
		soon, cancel := context.WithTimeout(ctx, nextAddressAfter)
		conn, err := g.dial(soon, network, netip.AddrPortFrom(a, uint16(port)))
		cancel()
		if err == nil {
			return conn, nil
		}
	}
	return g.dial(ctx, network, netip.AddrPortFrom(addrs[last], uint16(port)))
}

// publicAddresses returns at least one, or an error.
func (g Guard) publicAddresses(ctx context.Context, host string) ([]netip.Addr, error) {
	literal, err := netip.ParseAddr(host)
	addrs := []netip.Addr{literal}
	if err != nil {
		if addrs, err = g.Resolve(ctx, host); err != nil {
			return nil, err
		}
	}
	own, err := g.Own()
	if err != nil {
		return nil, err
	}
	var public []netip.Addr
	for _, a := range addrs {
		if isPublic(a.Unmap(), own) {
			public = append(public, a.Unmap())
		}
	}
	if public == nil {
		return nil, fmt.Errorf("%s: %w", host, ErrForbidden)
	}
	return public, nil
}

func isPublic(a netip.Addr, own []netip.Prefix) bool {
	if nat64.Contains(a) {
		a = netip.AddrFrom4([4]byte(a.AsSlice()[12:]))
	}
	return a.Zone() == "" && a.IsGlobalUnicast() && !a.IsPrivate() && (a.Is4() || globalIPv6.Contains(a)) &&
		!nodeinfo.Contains(slices.Concat(internal, own), a)
}

// dial also finds an address that is the host's by a local route: a connection to it comes from it.
func (g Guard) dial(ctx context.Context, network string, to netip.AddrPort) (net.Conn, error) {
	conn, err := g.Dial(ctx, network, to.String())
	if err != nil {
		return nil, err
	}
	if from, ok := conn.LocalAddr().(*net.TCPAddr); ok && from.AddrPort().Addr().Unmap() == to.Addr() {
		conn.Close()
		return nil, fmt.Errorf("%s: %w", to.Addr(), ErrForbidden)
	}
	return conn, nil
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
