package nodeapi

import (
	"bytes"
	"encoding/binary"
	"errors"

	"google.golang.org/protobuf/encoding/protowire"
)

// A patch turns one encoded assignment into the next. It holds the next one's
// digest, and then steps of: a length and so many new bytes, and the offset and
// length of bytes to copy from the last. Applying it needs no schema, so releases
// may differ.

const word = 8 // bytes of a list's element

// field is one top-level field of a message, by its offsets.
type field struct {
	number           protowire.Number
	start, body, end int // body is where a list's elements start, or 0
}

func fields(message []byte) (all []field) {
	for at := 0; at < len(message); {
		number, kind, n := protowire.ConsumeField(message[at:])
		if n < 0 {
			return append(all, field{start: at, end: len(message)})
		}
		f := field{number: number, start: at, end: at + n}
		if kind == protowire.BytesType {
			if body, _ := protowire.ConsumeBytes(message[at+protowire.SizeTag(number):]); len(body)%word == 0 {
				f.body = f.end - len(body)
			}
		}
		all, at = append(all, f), f.end
	}
	return all
}

// patcher writes steps, joining those that follow one another.
type patcher struct {
	out, fresh []byte
	from, to   int // the copy after fresh
}

func (p *patcher) add(fresh []byte) {
	if p.to > p.from {
		p.flush()
	}
	p.fresh = append(p.fresh, fresh...)
}

func (p *patcher) keep(from, to int) {
	if p.to > p.from && p.to != from {
		p.flush()
	}
	if p.to == p.from {
		p.from = from
	}
	p.to = to
}

func (p *patcher) flush() {
	p.out = protowire.AppendBytes(p.out, p.fresh)
	p.out = protowire.AppendVarint(protowire.AppendVarint(p.out, uint64(p.from)), uint64(p.to-p.from))
	p.fresh, p.from, p.to = p.fresh[:0], 0, 0
}

// Diff returns the patch from last to next. It is right for any two, and small
// where they share fields, or the elements of sorted lists.
func Diff(last, next []byte) []byte {
	same, lists := map[string]field{}, map[protowire.Number]field{}
	for _, f := range fields(last) {
		same[string(last[f.start:f.end])] = f
		if f.body > 0 {
			lists[f.number] = f
		}
	}
	p := &patcher{out: binary.LittleEndian.AppendUint64(nil, Digest(next))}
	for _, f := range fields(next) {
		if bytes.HasPrefix(last[p.to:], next[f.start:f.end]) { // as for a repeated value
			p.keep(p.to, p.to+f.end-f.start)
			continue
		}
		if old, ok := same[string(next[f.start:f.end])]; ok {
			p.keep(old.start, old.end)
			continue
		}
		at := f.start
		if old, ok := lists[f.number]; ok && f.body > 0 {
			p.add(next[f.start:f.body])
			at = f.body
			for i := old.body; i < old.end && at < f.end; {
				a, b := binary.LittleEndian.Uint64(last[i:]), binary.LittleEndian.Uint64(next[at:])
				switch {
				case a == b:
					p.keep(i, i+word)
					i, at = i+word, at+word
				case a < b:
					i += word
				default:
					p.add(next[at : at+word])
					at += word
				}
			}
		}
		if at < f.end {
			p.add(next[at:f.end])
		}
	}
	p.flush()
	return p.out
}

// MaxAssignment bounds an encoded assignment.
const MaxAssignment = 1 << 30

var errPatch = errors.New("the patch does not fit the last assignment")

// Patch applies the result of Diff.
func Patch(last, patch []byte) (next []byte, _ error) {
	digest, n := protowire.ConsumeFixed64(patch)
	if n < 0 {
		return nil, errPatch
	}
	for patch = patch[n:]; len(patch) > 0; {
		fresh, a := protowire.ConsumeBytes(patch)
		from, b := protowire.ConsumeVarint(patch[max(a, 0):])
		length, c := protowire.ConsumeVarint(patch[max(a, 0)+max(b, 0):])
		if size := uint64(len(last)); min(a, b, c) < 0 || from > size || length > size-from ||
			len(next) > MaxAssignment {
			return nil, errPatch
		}
		next, patch = append(append(next, fresh...), last[from:from+length]...), patch[a+b+c:]
	}
	if Digest(next) != digest {
		return nil, errPatch
	}
	return next, nil
}
