package fetch

import (
	"io"
	"slices"

	"github.com/zeebo/xxh3"

	"huecache/internal/cache/semantics"
)

// digest sums what has been read or sent of a body without a validator. Another copy
// can go on with that body only if it has the same bytes in the same places.
type digest struct {
	hasher xxh3.Hasher
	spans  []semantics.Span // in rising order; writes extend the last
}

func newDigest(from int64) *digest {
	return &digest{*xxh3.New(), []semantics.Span{{From: from, To: from}}}
}

func (d *digest) add(p []byte) {
	_, _ = d.hasher.Write(p) // it takes everything
	d.spans[len(d.spans)-1].To += int64(len(p))
}

func (d *digest) clone() *digest { return &digest{d.hasher, slices.Clone(d.spans)} }

// skipTo starts another span. It returns nil for one that lies before, which no single pass could check.
func (d *digest) skipTo(from int64) *digest {
	if d == nil || from < d.spans[len(d.spans)-1].To {
		return nil
	}
	d.spans = append(d.spans, semantics.Span{From: from, To: from})
	return d
}

// verify reads another copy from its start to the end of the last span.
func (d *digest) verify(other io.Reader) error {
	again, at := xxh3.New(), int64(0)
	for _, s := range d.spans {
		if _, err := io.CopyN(io.Discard, other, s.From-at); err != nil {
			return errNoSource
		}
		if _, err := io.CopyN(again, other, s.Len()); err != nil {
			return errNoSource
		}
		at = s.To
	}
	if again.Sum128() != d.hasher.Sum128() {
		return ErrChanged
	}
	return nil
}
