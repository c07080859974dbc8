package nodeinfo

import (
	"math/rand/v2"
	"net/netip"
	"testing"
)

// The oracle is Contains, which tries every prefix.
func TestAPrefixSetHasTheAddressesOfItsPrefixes(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	draw := func() netip.Prefix {
		return netip.PrefixFrom(netip.AddrFrom4([4]byte{10, 0, 0, byte(random.IntN(64))}), 27+random.IntN(6)).Masked()
	}
	for range 300 {
		prefixes := []netip.Prefix{netip.MustParsePrefix("::/0"), netip.MustParsePrefix("::ffff:10.0.0.8/126")}
		for range random.IntN(12) {
			prefixes = append(prefixes, draw())
		}
		set, asked, covered := NewPrefixSet(prefixes...), draw(), true
		for a := asked.Addr(); asked.Contains(a); a = a.Next() {
			want := Contains(prefixes, a)
			covered = covered && want
			if set.Contains(a) != want {
				t.Fatalf("%v has %s: %t", prefixes, a, !want)
			}
		}
		if set.Covers(asked) != covered || !set.Contains(netip.IPv6Loopback()) {
			t.Fatalf("%v covers %s: %t", prefixes, asked, !covered)
		}
	}
}
