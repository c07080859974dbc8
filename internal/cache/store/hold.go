package store

// Hold keeps a body readable until Release, even if its record is evicted or deleted meanwhile. It
// returns the record to read and to release, or nil if the body is gone. Only damage ends a hold early.
func (r *Record) Hold() *Record {
	if r.small() {
		return r
	}
	current, _ := r.pin(false)
	return current
}

// Release ends a hold.
func (r *Record) Release() {
	if !r.small() {
		r.unpin()
	}
}

// Matches reports whether a body has the record's checksums. That needs no disk, so it holds for a lost record too.
func (r *Record) Matches(body []byte) bool { return int64(len(body)) == r.Size && r.intact(body, 0) }
