package worth

// Refuses reports whether Admit would turn a copy down at its first look, because the copy is too large
// or is worth less than the next victim. It evicts nothing. Admit may still refuse a copy that passes.
func (c *Cache) Refuses(newcomer Copy, value Fading, now Time) bool {
	if newcomer.Size > c.capacity {
		return true
	}
	fits := c.used+newcomer.Size <= c.capacity
	if fits && (newcomer.Placed || !c.isCrowded()) {
		return false
	}
	r := resident{object: newcomer.Object, label: newcomer.Label, size: newcomer.Size, value: value, at: now}
	r.place(newcomer.Placed)
	return c.bid(&r, now) <= c.nextVictim(now)
}
