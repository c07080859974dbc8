package cache

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"sync"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/semantics"
)

const (
	partSize = 300_000
	parts    = 9
	// endlessLast is the last byte that RFC 8673 suggests.
	endlessLast = 1<<53 - 1
)

// segment is an origin's body that grows by a part at a time.
type segment struct {
	body   []byte
	ready  [parts]chan struct{}
	policy string
	// whole, if set, answers the requests without a range.
	whole http.HandlerFunc
	// streamsAll has a range that does not exist yet answered with the whole body.
	streamsAll bool
}

func newSegment() *segment {
	s := &segment{body: content(7, parts*partSize)}
	for i := range s.ready {
		s.ready[i] = make(chan struct{})
	}
	return s
}

func (s *segment) has(part int64) bool {
	select {
	case <-s.ready[min(part, parts-1)]:
		return true
	default:
		return false
	}
}

func (s *segment) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	fields := []string{cmp.Or(s.policy, forAnHour), tagged, "Accept-Ranges: bytes"}
	spans := semantics.ParseRange(r.Header.Get("Range"))
	setFields(w.Header(), fields)
	switch {
	case s.has(parts - 1):
		static(s.body)(w, r)
		return
	case spans == nil && s.whole != nil:
		s.whole(w, r)
		return
	case spans == nil, s.streamsAll && !s.has((spans[0].To-1)/partSize):
		spans = []semantics.Span{{To: endlessLast}}
	default:
		spans[0].To = min(spans[0].To, endlessLast+1)
		w.Header().Set("Content-Range", spans[0].ContentRange(-1))
		w.WriteHeader(http.StatusPartialContent)
	}
	for at, end := spans[0].From, min(spans[0].To, parts*partSize); at < end; at += partSize - at%partSize {
		_ = http.NewResponseController(w).Flush()
		select {
		case <-s.ready[at/partSize]:
			_, _ = w.Write(s.body[at:min(end, at+partSize-at%partSize)])
		case <-r.Context().Done():
			return
		}
	}
}

// expectPart asks for one, which must come before the next exists.
func (s *segment) expectPart(t *testing.T, n *testNode, part int) {
	t.Helper()
	span := semantics.Span{From: int64(part) * partSize, To: int64(part+1) * partSize}
	r := n.fetchPath("/s", "Range: "+span.Range()).is(206, s.body[span.From:span.To])
	if part < parts-1 {
		equal(t, "range", r.Header.Get("Content-Range"), span.ContentRange(-1))
	}
}

func TestRangesOfAGrowingSegmentShareOneFetch(t *testing.T) {
	for name, streamsAll := range map[string]bool{"206 without a length": false, "200 for what is to come": true} {
		t.Run(name, func(t *testing.T) {
			s := newSegment()
			s.streamsAll = streamsAll
			w := newTestNetwork(t, 3, Config{}, s.ServeHTTP)
			w.join(w.line(2), nil)
			var start int
			for part := range parts {
				close(s.ready[part])
				for _, n := range []*testNode{w.nodes[1], w.nodes[3], w.nodes[2], w.nodes[1]} {
					s.expectPart(t, n, part)
				}
				start = cmp.Or(start, w.origin.count())
			}
			w.nodes[3].fetchPath("/s").is(200, s.body)
			if start > 2 && !streamsAll || w.origin.count() != start {
				t.Errorf("%d origin requests for the first part, and %d in all", start, w.origin.count())
			}
		})
	}
}

func TestRangesThatWaitForAGrowingSegment(t *testing.T) {
	s := newSegment()
	n := newNode(t, newOrigin(t, s.ServeHTTP).URL, Config{})
	close(s.ready[0])
	viewer := n.open(http.MethodGet, "/s")
	s.expectPart(t, n, 0)
	var waiting sync.WaitGroup
	waiting.Go(func() { s.expectPart(t, n, 1) })
	// Both get what exists at once, and the rest as it comes.
	var streams []*http.Response
	for _, end := range []string{fmt.Sprint(endlessLast), ""} {
		r := n.open(http.MethodGet, "/s", "Range: bytes=10-"+end)
		equal(t, "range", r.Header.Get("Content-Range"), fmt.Sprintf("bytes 10-%d/*", endlessLast))
		_, err := io.CopyN(io.Discard, r.Body, partSize-10)
		check(t, err)
		streams = append(streams, r)
	}
	close(s.ready[1])
	waiting.Wait()
	waiting.Go(func() {
		n.fetchPath("/s", fmt.Sprintf("Range: bytes=10-%d", len(s.body)+5)).is(206, s.body[10:])
	})
	for _, ready := range s.ready[2:] {
		close(ready)
	}
	finish(t, viewer).is(200, s.body)
	for _, r := range streams {
		finish(t, r).is(206, s.body[partSize:])
	}
	waiting.Wait()
}

func TestRangesOfAGrowingSegmentThatCannotBeShared(t *testing.T) {
	for name, change := range map[string]func(*segment, *Config){
		"private":    func(s *segment, _ *Config) { s.policy = "Cache-Control: private" },
		"not stored": func(_ *segment, c *Config) { c.PlacedOnly = true },
		"missing":    func(s *segment, _ *Config) { s.whole = http.NotFound },
		"cut off":    func(s *segment, _ *Config) { s.whole = static(s.body[:partSize]) },
		"held back": func(s *segment, c *Config) {
			c.PeerTimeout = 100 * time.Millisecond
			s.whole = func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }
		},
	} {
		t.Run(name, func(t *testing.T) {
			s, c := newSegment(), Config{}
			change(s, &c)
			origin := newOrigin(t, s.ServeHTTP)
			n := newNode(t, origin.URL, c)
			for part := range parts {
				close(s.ready[part])
				s.expectPart(t, n, part)
			}
			if origin.count() > parts+3 {
				t.Errorf("%d origin requests for %d parts", origin.count(), parts)
			}
			n.fetchPath("/s").is(200, s.body)
		})
	}
}

func TestPlayersThatAlwaysSendARangeShareAStream(t *testing.T) {
	s := newSegment()
	s.streamsAll = true
	w := newTestNetwork(t, 2, Config{}, s.ServeHTTP)
	w.join(w.line(1), nil)
	close(s.ready[0])
	var viewers []*http.Response
	for _, id := range []address.Node{1, 2, 1, 2} {
		viewers = append(viewers, w.nodes[id].open(http.MethodGet, "/s", "Range: bytes=0-"))
	}
	for _, ready := range s.ready[1:] {
		close(ready)
	}
	for _, viewer := range viewers {
		finish(t, viewer).is(200, s.body)
	}
	equal(t, "origin requests", w.origin.count(), 1)
}
