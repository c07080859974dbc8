package directory

import "huecache/internal/policy/worth"

// Declines reports whether Offer would refuse an object, so that a miss can know before the body
// comes. It is called between Begin and End, and after a true result the object is not offered.
// It reports false if the object's value is not known yet.
func (m *Member) Declines(c worth.Copy) bool {
	f := m.fetches[c.Object]
	if !f.valued || m.Copies.Has(c.Object) {
		return false
	}
	f.size = c.Size
	return m.placedOnly && !c.Placed || m.Copies.Refuses(c, f.value, m.now())
}
