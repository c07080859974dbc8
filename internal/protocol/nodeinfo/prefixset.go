package nodeinfo

import (
	"net/netip"
	"slices"
)

// PrefixSet is a list of prefixes that is sorted and free of overlaps, so that an
// ISP's thousands of subscriber prefixes cost a request only a binary search.
type PrefixSet []netip.Prefix

// NewPrefixSet takes IPv4 prefixes in plain and in IPv4-mapped form. It returns nil for none.
func NewPrefixSet(prefixes ...netip.Prefix) PrefixSet {
	plain := make([]netip.Prefix, len(prefixes))
	for i, p := range prefixes {
		plain[i] = Unmap(p).Masked()
	}
	slices.SortFunc(plain, func(a, b netip.Prefix) int {
		if order := a.Addr().Compare(b.Addr()); order != 0 {
			return order
		}
		return a.Bits() - b.Bits()
	})
	var set PrefixSet
	for _, p := range plain {
		if len(set) == 0 || !set[len(set)-1].Overlaps(p) {
			set = append(set, p)
		}
	}
	return set
}

// Contains takes an address without a zone, and an IPv4 address in plain form.
func (s PrefixSet) Contains(a netip.Addr) bool {
	i, found := slices.BinarySearchFunc(s, a, func(p netip.Prefix, a netip.Addr) int { return p.Addr().Compare(a) })
	return found || i > 0 && s[i-1].Contains(a)
}

// Covers reports whether the set has every address of a prefix.
func (s PrefixSet) Covers(p netip.Prefix) bool {
	for _, own := range s {
		if own.Overlaps(p) && own.Bits() <= p.Bits() {
			return true
		}
	}
	if !slices.ContainsFunc(s, p.Overlaps) {
		return false
	}
	lower, upper := Halves(p)
	return s.Covers(lower) && s.Covers(upper)
}

// Halves splits a masked prefix that has more than one address.
func Halves(p netip.Prefix) (lower, upper netip.Prefix) {
	bytes := p.Addr().AsSlice()
	bytes[p.Bits()/8] |= 0x80 >> (p.Bits() % 8)
	middle, _ := netip.AddrFromSlice(bytes)
	return netip.PrefixFrom(p.Addr(), p.Bits()+1), netip.PrefixFrom(middle, p.Bits()+1)
}

// Unmap returns an IPv4-mapped prefix in plain form, and any other as it is.
func Unmap(p netip.Prefix) netip.Prefix {
	const mappedBits = 96
	if p.Addr().Is4In6() && p.Bits() >= mappedBits {
		return netip.PrefixFrom(p.Addr().Unmap(), p.Bits()-mappedBits)
	}
	return p
}
