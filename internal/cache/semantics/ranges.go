package semantics

import (
	"fmt"
	"math"
	"strconv"
	"strings"
)

const (
	// Open ends a span that runs to the end of the body.
	Open = math.MaxInt64
	// maxRanges bounds the work that one request can ask for.
	maxRanges = 64
)

// Span is the bytes from From up to, and not including, To. In a request, a
// negative From counts from the end.
type Span struct{ From, To int64 }

// Len returns the number of bytes.
func (s Span) Len() int64 { return s.To - s.From }

// Range formats the span for a request.
func (s Span) Range() string {
	if s.To == Open {
		return fmt.Sprintf("bytes=%d-", s.From)
	}
	return fmt.Sprintf("bytes=%d-%d", s.From, s.To-1)
}

// ContentRange formats the span for a response. A negative size is unknown.
func (s Span) ContentRange(size int64) string {
	if size < 0 {
		return fmt.Sprintf("bytes %d-%d/*", s.From, s.To-1)
	}
	return fmt.Sprintf("bytes %d-%d/%d", s.From, s.To-1, size)
}

// ParseRange reads a Range field. It returns nil for one that is to be ignored.
func ParseRange(field string) []Span {
	unit, list, _ := strings.Cut(field, "=")
	if !strings.EqualFold(unit, "bytes") {
		return nil
	}
	var spans []Span
	for member := range Members([]string{list}) {
		first, last, dash := strings.Cut(member, "-")
		from, hasFrom := position(first)
		to, hasTo := position(last)
		switch {
		case !dash || len(spans) == maxRanges:
			return nil
		case first == "" && hasTo && to == 0:
			spans = append(spans, Span{Open - 1, Open})
		case first == "" && hasTo:
			spans = append(spans, Span{-to, Open})
		case hasFrom && last == "":
			spans = append(spans, Span{from, Open})
		case hasFrom && hasTo && from <= to:
			spans = append(spans, Span{from, to + 1})
		default:
			return nil
		}
	}
	return spans
}

// TooManyRanges reports whether a Range field is ignored for its length.
func TooManyRanges(field string) bool { return strings.Count(field, ",") >= maxRanges }

func position(text string) (int64, bool) {
	if text == "" || strings.Trim(text, "0123456789") != "" {
		return 0, false
	}
	n, _ := strconv.ParseInt(text, 10, 64) // saturates
	return min(n, Open-1), true
}

// Resolve fits requested spans to a body, and drops those outside it. It
// reports false if they overlap so much that the whole body is shorter.
func Resolve(requested []Span, size int64) (spans []Span, ok bool) {
	var total int64
	for _, s := range requested {
		if s.From < 0 {
			s.From = max(size+s.From, 0)
		}
		s.To = min(s.To, size)
		if s.From >= s.To {
			continue
		}
		if s.Len() > size-total {
			return nil, false
		}
		total += s.Len()
		spans = append(spans, s)
	}
	return spans, true
}

// ParseContentRange reads the Content-Range of a 206 whose whole size is known.
func ParseContentRange(field string) (s Span, size int64, ok bool) {
	rest, isBytes := strings.CutPrefix(field, "bytes ")
	span, whole, _ := strings.Cut(rest, "/")
	first, last, _ := strings.Cut(span, "-")
	from, hasFrom := position(first)
	to, hasTo := position(last)
	size, hasSize := position(whole)
	return Span{from, to + 1}, size, isBytes && hasFrom && hasTo && hasSize && from <= to && to < size
}
