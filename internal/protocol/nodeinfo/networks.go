package nodeinfo

import (
	"fmt"
	"net/netip"
)

// ParseNetworks reads prefixes such as 192.0.2.0/24, and single addresses.
func ParseNetworks(texts ...string) ([]netip.Prefix, error) {
	var networks []netip.Prefix
	for _, text := range texts {
		p, err := netip.ParsePrefix(text)
		if a, notAddr := netip.ParseAddr(text); notAddr == nil {
			p, err = a.Prefix(a.BitLen())
		}
		if err != nil {
			return nil, fmt.Errorf("%q is not a network; write it like 192.0.2.0/24 or 2001:db8::/32", text)
		}
		networks = append(networks, p.Masked())
	}
	return networks, nil
}

// Contains accepts IPv4 networks in plain and in IPv4-mapped form.
func Contains(networks []netip.Prefix, a netip.Addr) bool {
	for _, p := range networks {
		if p.Contains(a) || a.Is4() && p.Addr().Is4In6() && p.Contains(netip.AddrFrom16(a.As16())) {
			return true
		}
	}
	return false
}
