package cache

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"mime"
	"mime/multipart"
	"net"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"huecache/internal/address"
)

// TestEachAnswerIsOneTheOriginCouldHaveGiven has random clients ask a random origin through one
// node, and through a network. HUECACHE_SEEDS runs more seeds than the first few.
func TestEachAnswerIsOneTheOriginCouldHaveGiven(t *testing.T) {
	seeds, _ := strconv.Atoi(os.Getenv("HUECACHE_SEEDS"))
	for seed := range uint64(max(seeds, 4)) {
		size := []int{1, 3}[seed%2]
		t.Run(fmt.Sprintf("seed %d, %d nodes", seed, size), func(t *testing.T) { differ(t, seed, size) })
	}
}

func differ(t *testing.T, seed uint64, size int) {
	const periods, clients, requests = 5, 4, 20
	random := rand.New(rand.NewPCG(seed, 0))
	site := newRandomSite(random)
	w := newTestNetwork(t, size, Config{Capacity: pick[int64](random, 5<<20, 64<<20)}, site.ServeHTTP)
	if size > 1 {
		w.join(w.line(2), nil)
	} else {
		check(t, w.nodes[1].Assign(Assignment{}))
	}
	secure := map[address.Node]*testNode{}
	for id, n := range w.nodes {
		secure[id] = n.overHTTP2()
	}
	for period := range uint64(periods) {
		var group sync.WaitGroup
		for client := range uint64(clients) {
			group.Go(func() {
				// Pairs of clients ask for the same things, so that their misses meet.
				what := rand.New(rand.NewPCG(seed, 100*period+client/2+1))
				how := rand.New(rand.NewPCG(seed, 100*period+client+50))
				for range requests {
					q := site.newQuestion(what, how, fmt.Sprint(period, "-", client))
					nodes := map[bool]map[address.Node]*testNode{false: w.nodes, true: secure}[q.protocol == "2"]
					r := q.put(nodes[address.Node(1+how.IntN(size))])
					if fault := q.judge(r); fault != "" {
						t.Errorf("%s\nresource %+v\n%s\n%+v", fault, q.resource.kind, q.text(), r.Response)
					}
				}
			})
		}
		group.Wait()
		// Some of the content changes, and at times all that is stored grows stale.
		expires := random.IntN(2) == 0
		for _, n := range w.nodes {
			wantIdle(t, n)
			if expires {
				n.advance(2 * time.Hour)
			}
		}
		site.change(random, expires)
	}
	var hits int64
	for _, n := range w.nodes {
		hits += n.Stats().LocalHits
	}
	if hits < periods*clients*requests/20 {
		t.Errorf("only %d hits, which tests little", hits)
	}
}

// question is one request, with what was true when it was put.
type question struct {
	resource                       *resource
	method, protocol, target, user string
	header                         http.Header
	spans                          [][2]int
	halfCloses                     bool
	oldest                         int // the first version that may answer it
}

func (s *randomSite) newQuestion(what, how *rand.Rand, user string) *question {
	res := s.resources[what.IntN(len(s.resources))]
	q := &question{
		resource: res, target: fmt.Sprintf(pick(what, "/r/%d", "/r/%d", "/%%72/%d", "/r/%d?tag=10"), res.number),
		method: pick(how, "GET", "GET", "GET", "GET", "HEAD"), protocol: pick(how, "1.1", "1.1", "2", "1.0"),
		user: user, halfCloses: how.IntN(6) == 0, oldest: res.oldest,
		header: http.Header{"Cookie": {user}, "Accept-Language": {pick(what, "de", "de", "fr")}},
	}
	if res.size > 0 && how.IntN(2) == 0 {
		var ranges []string
		for range pick(how, 1, 1, 1, 2) {
			from := pick(how, how.IntN(res.size), min(chunkSize, res.size)-1, 0)
			to := min(from+pick(how, 1, 5000, chunkSize+1), res.size)
			q.spans, ranges = append(q.spans, [2]int{from, to}), append(ranges, fmt.Sprint(from, "-", to-1))
		}
		q.header.Set("Range", "bytes="+strings.Join(ranges, ","))
	}
	switch field := pick(how, "If-None-Match", "If-Match", "If-Range", "Cache-Control", "", "", "", ""); field {
	case "":
	case "Cache-Control":
		q.header.Set(field, "no-cache")
		q.oldest = res.version
	default:
		q.header.Set(field, q.as(how.IntN(res.version+1)).tag())
	}
	return q
}

func (q *question) as(version int) representation {
	return q.resource.represent(version, q.target, q.header)
}

func (q *question) text() string {
	var fields strings.Builder
	_ = q.header.Write(&fields)
	return fmt.Sprintf("%s %s HTTP/%s\r\nHost: cache\r\n%s\r\n", q.method, q.target, q.protocol, &fields)
}

func (q *question) put(n *testNode) result {
	if q.protocol == "2" {
		u := &url.URL{Scheme: "https", Host: strings.TrimPrefix(n.url, "https://"), Opaque: q.target}
		r, err := n.client.Do(&http.Request{Method: q.method, Header: q.header, URL: u})
		if err != nil {
			return result{err: err}
		}
		return finish(n.t, r)
	}
	c := n.dial()
	defer c.Close()
	fmt.Fprint(c, q.text())
	if q.halfCloses {
		_ = c.(*net.TCPConn).CloseWrite()
	}
	r, err := http.ReadResponse(bufio.NewReader(c), &http.Request{Method: q.method})
	if err != nil {
		return result{err: err}
	}
	return finish(n.t, r)
}

// judge says what is wrong with an answer, if anything.
func (q *question) judge(r result) string {
	res := q.resource
	// Nothing proves that a second copy has the earlier parts of a multipart answer, should the first be evicted.
	unprovable := len(q.spans) > 1 && res.size > chunkSize && res.validator != strongTag && res.validator != dated
	switch {
	case r.err != nil && (!res.unreliable && !unprovable && q.oldest == res.version ||
		errors.Is(r.err, os.ErrDeadlineExceeded)):
		return "it broke off: " + r.err.Error()
	case r.Response == nil:
		return ""
	case slices.Contains([]int{403, 429, 502, 503}, r.StatusCode):
		return unless(res.unreliable, "an error that the origin never gives")
	case r.Header["Set-Cookie"] != nil && r.Header.Get("Set-Cookie") != "user="+q.user:
		return "another client's cookie"
	}
	version, err := strconv.Atoi(r.Header.Get("Version"))
	if err != nil || version < q.oldest || version > res.version {
		return fmt.Sprintf("not one of the versions %d to %d", q.oldest, res.version)
	}
	want := q.as(version)
	same := func(field string) bool { return res.validator == strongTag && q.header.Get(field) == want.tag() }
	switch mustFail := q.header["If-Match"] != nil && !same("If-Match"); {
	case mustFail || r.StatusCode == http.StatusPreconditionFailed:
		return unless(mustFail && r.StatusCode == http.StatusPreconditionFailed, "If-Match is misjudged")
	case r.Header.Get("Representation") != want.name:
		return "the header is not that of " + want.name
	case r.StatusCode == http.StatusNotModified:
		return unless(q.header.Get("If-None-Match") == want.tag(), "304 for another copy")
	case r.StatusCode == http.StatusPartialContent && q.header["If-Range"] != nil && !same("If-Range"):
		return "a part of another copy"
	case r.StatusCode == http.StatusPartialContent:
		return unless(q.method == "HEAD" || q.partsMatch(r, want.body()), "wrong parts")
	case r.StatusCode != http.StatusOK:
		return "a status that the origin never gives"
	case q.method == "HEAD":
		return unless(r.ContentLength == -1 || r.ContentLength == int64(res.size), "a wrong length")
	}
	return unless(begins(want.body(), r.body, r.err), "a wrong body")
}

func unless(ok bool, fault string) string {
	if ok {
		return ""
	}
	return fault
}

// begins allows a body to be short only if its reader was told so.
func begins(want, got []byte, err error) bool {
	return bytes.HasPrefix(want, got) && (err != nil || len(got) == len(want))
}

func (q *question) partsMatch(r result, body []byte) bool {
	matches := func(s [2]int, contentRange string, got []byte) bool {
		return contentRange == fmt.Sprintf("bytes %d-%d/%d", s[0], s[1]-1, len(body)) &&
			begins(body[s[0]:s[1]], got, r.err)
	}
	if len(q.spans) < 2 {
		return len(q.spans) == 1 && matches(q.spans[0], r.Header.Get("Content-Range"), r.body)
	}
	if r.err != nil {
		return true // a cut may be within a boundary
	}
	_, parameters, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	parts := multipart.NewReader(bytes.NewReader(r.body), parameters["boundary"])
	return !slices.ContainsFunc(q.spans, func(s [2]int) bool {
		part, err := parts.NextPart()
		if err != nil {
			return true
		}
		got, _ := io.ReadAll(part)
		return !matches(s, part.Header.Get("Content-Range"), got)
	})
}
