package directory

import (
	"encoding/binary"
	"errors"
	"math"

	"huecache/internal/address"
	"huecache/internal/policy/worth"
)

// Protocol names this encoding, and the worth.Lives that its values fade with.
const Protocol = "huecache-directory/1"

// MaxEncoded bounds an encoded message.
const MaxEncoded = 128 + maxItems*96

// maxAmount bounds a count or a value, so that no sum of them overflows.
const maxAmount = 1e15

// withinSliceTop masks the bits of a hash that lie between its lowest 32 and its slice.
const withinSliceTop = byte((sliceWidth - 1) >> 32)

var errMalformed = errors.New("malformed directory message")

// Append encodes a message: fixed fields in network order, with booleans and the
// presence of optional parts as the bits of one byte before them. A message
// without views and titles is one that a node without titles can read.
func (m *Message) Append(b []byte) []byte {
	w := writer(b)
	w.bits(m.Reset, m.Lookup != nil, m.Answer != nil, len(m.Views) > 0)
	w.amount(m.Asked)
	w.short(uint16(len(m.Reports)))
	for _, r := range m.Reports {
		valued := r.Value != worth.Fading{}
		w.bits(r.Held, valued, r.Title != 0)
		w.key(r.Key)
		w.amount(r.Requests)
		if valued {
			w.fading(r.Value)
		}
		if r.Title != 0 {
			w.title(r.Key)
			w.amount(r.Size)
		}
	}
	w.short(uint16(len(m.Values)))
	for _, v := range m.Values {
		w = binary.BigEndian.AppendUint64(w, v.Object)
		w.fading(v.Value)
	}
	if l := m.Lookup; l != nil {
		w.bits(l.Requested, l.Stale, l.Planned, l.Again, l.Held, l.Title != 0)
		w.short(uint16(l.Tried))
		w.key(l.Key)
		w.amount(l.Threshold)
		if l.Title != 0 {
			w.title(l.Key)
			w.short(uint16(l.Viewer))
		}
	}
	if a := m.Answer; a != nil {
		w.bits(a.Keep, a.WantsSize)
		w.short(uint16(a.Fetcher))
		w = binary.BigEndian.AppendUint32(w, a.Sequence)
		w.fading(a.Value)
		w.short(uint16(len(a.Sources)))
		for _, node := range a.Sources {
			w.short(uint16(node))
		}
	}
	if len(m.Views) > 0 {
		w.short(uint16(len(m.Views)))
	}
	for _, v := range m.Views {
		w.key(v.Key)
		w.title(v.Key)
		w.short(uint16(v.Viewer))
		w.amount(v.Requests)
		w.amount(v.Size)
	}
	return w
}

// Decode is the inverse of Append. It refuses whatever could upset a Member.
func Decode(b []byte) (Message, error) {
	r := &reader{rest: b}
	has := r.bits()
	m := Message{Reset: has[0], Asked: r.amount()}
	for range r.below(maxItems + 1) {
		is := r.bits()
		report := Report{Held: is[0], Key: r.key(), Requests: r.amount()}
		if is[1] {
			report.Value = r.fading()
		}
		if is[2] {
			r.title(&report.Key)
			report.Size = r.amount()
		}
		m.Reports = append(m.Reports, report)
	}
	for range r.below(maxItems + 1) {
		m.Values = append(m.Values, Value{binary.BigEndian.Uint64(r.next(8)), r.fading()})
	}
	if has[1] {
		is := r.bits()
		m.Lookup = &Lookup{
			Requested: is[0], Stale: is[1], Planned: is[2], Again: is[3], Held: is[4],
			Tried: r.node(), Key: r.key(), Threshold: r.amount(),
		}
		if is[5] {
			r.title(&m.Lookup.Key)
			m.Lookup.Viewer = r.node()
		}
	}
	if has[2] {
		is := r.bits()
		m.Answer = &Answer{
			Keep: is[0], WantsSize: is[1],
			Fetcher: r.node(), Sequence: binary.BigEndian.Uint32(r.next(4)), Value: r.fading(),
		}
		for range r.below(maxSources + 1) {
			m.Answer.Sources = append(m.Answer.Sources, r.node())
		}
	}
	if has[3] {
		for range r.below(maxItems + 1) {
			view := View{Key: r.key()}
			r.title(&view.Key)
			view.Viewer = r.node()
			view.Requests = r.amount()
			view.Size = r.amount()
			m.Views = append(m.Views, view)
		}
	}
	if r.failed || len(r.rest) > 0 {
		return Message{}, errMalformed
	}
	return m, nil
}

type writer []byte

func (w *writer) bits(set ...bool) {
	var b byte
	for i, on := range set {
		if on {
			b |= 1 << i
		}
	}
	*w = append(*w, b)
}

func (w *writer) short(n uint16) { *w = binary.BigEndian.AppendUint16(*w, n) }

func (w *writer) amount(x float32) {
	*w = binary.BigEndian.AppendUint32(*w, math.Float32bits(min(x, maxAmount)))
}

func (w *writer) key(k Key) {
	*w = binary.BigEndian.AppendUint64(*w, k.Object)
	w.short(k.Slice)
}

// title writes the bits of the hash that the slice does not give.
func (w *writer) title(k Key) {
	w.bits(k.Grouped)
	*w = append(*w, byte(k.Title>>32)&withinSliceTop)
	*w = binary.BigEndian.AppendUint32(*w, uint32(k.Title))
}

func (w *writer) fading(f worth.Fading) {
	for _, part := range f {
		w.amount(part)
	}
}

// reader gives zeros once it has failed.
type reader struct {
	rest   []byte
	failed bool
}

func (r *reader) next(n int) (b []byte) {
	r.failed = r.failed || len(r.rest) < n
	if r.failed {
		return make([]byte, n)
	}
	b, r.rest = r.rest[:n], r.rest[n:]
	return b
}

func (r *reader) bits() (set [8]bool) {
	b := r.next(1)[0]
	for i := range set {
		set[i] = b>>i&1 != 0
	}
	return set
}

func (r *reader) below(limit uint16) uint16 {
	n := binary.BigEndian.Uint16(r.next(2))
	if n >= limit {
		r.failed, n = true, 0
	}
	return n
}

func (r *reader) amount() float32 {
	x := math.Float32frombits(binary.BigEndian.Uint32(r.next(4)))
	r.failed = r.failed || !(x >= 0 && x <= maxAmount)
	return x
}

func (r *reader) node() address.Node { return address.Node(r.below(uint16(address.MaxNode) + 1)) }

func (r *reader) key() Key {
	return Key{Object: binary.BigEndian.Uint64(r.next(8)), Slice: r.below(Slices)}
}

// title completes a key that has been read.
func (r *reader) title(k *Key) {
	k.Grouped = r.bits()[0]
	top := r.next(1)[0] & withinSliceTop
	low := binary.BigEndian.Uint32(r.next(4))
	k.Title = address.Hash(k.Slice)*sliceWidth | address.Hash(top)<<32 | address.Hash(low)
	r.failed = r.failed || k.Title == 0
}

func (r *reader) fading() (f worth.Fading) {
	for k := range f {
		f[k] = r.amount()
	}
	return f
}
