package logformat

import "bytes"

// Range is a row of bytes in an object.
type Range struct{ Offset, Size int64 }

// locatePart reads what the response or the request says of a 206's ranges.
func (r *record) locatePart(e *Entry) {
	e.Offset, e.Total = Unknown, Unknown
	for _, f := range [...]field{fieldContentRange, fieldRange} {
		text := bytes.TrimLeft(bytes.TrimPrefix(r.value(f), []byte("bytes")), "= ")
		first, rest, ok := cutRange(text)
		if !ok {
			continue // also the last n bytes, whose place depends on the size
		}
		e.Offset = first.Offset
		rest = e.divide(first, rest)
		if rest, found := bytes.CutPrefix(rest, []byte("/")); found {
			if total, _, ok := cutNumber(rest); ok {
				e.Total = total
			}
		}
		return
	}
}

// divide shares the bytes sent among a range and those listed after it, and returns what
// follows the list. Bytes that are left over are headers, which some servers count.
func (e *Entry) divide(next Range, rest []byte) []byte {
	left := e.Size
	for more := true; more; {
		e.Bounded = next.Size != Unknown && next.Size <= left
		if !e.Bounded {
			next.Size = left
		}
		e.Ranges = append(e.Ranges, next)
		left -= next.Size
		list, listed := bytes.CutPrefix(rest, []byte(","))
		if !listed || left == 0 {
			break
		}
		next, rest, more = cutRange(trimSpaces(list))
	}
	e.Size -= left
	if len(e.Ranges) == 1 {
		e.Ranges = e.Ranges[:0]
	}
	return rest
}

// cutRange reads "first-last", or "first-", whose size is Unknown.
func cutRange(text []byte) (_ Range, rest []byte, ok bool) {
	first, rest, ok := cutNumber(text)
	if !ok {
		return Range{}, text, false
	}
	last, rest, closed := cutNumber(bytes.TrimPrefix(rest, []byte("-")))
	if !closed || last < first {
		return Range{first, Unknown}, rest, true
	}
	return Range{first, last - first + 1}, rest, true
}
