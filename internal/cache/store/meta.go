package store

// Meta returns the description of the record with a key, or nil. It counts no use.
// An error says that the record may be there, and cannot be read for now.
func (s *Store) Meta(key uint64) ([]byte, error) {
	r, err := s.load(key, forScan)
	if r == nil {
		return nil, err
	}
	r.unpin()
	return r.Meta, nil
}
