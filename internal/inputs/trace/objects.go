package trace

import (
	"bytes"
	"cmp"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/zeebo/xxh3"

	"huecache/internal/inputs/input"
	"huecache/internal/inputs/logformat"
	"huecache/solver"
)

// catalogue numbers the URLs of a log.
type catalogue struct {
	opts *Options
	urls []loggedURL
	// ids has the hash of each spelling, so that a URL is normalised only once.
	// Among 50 million, two share a hash in one log of 10,000, which does no harm.
	ids      map[uint64]int32
	spelling []byte
	// cutQueries counts the requests whose query the server did not log.
	cutQueries int64
	// assumedBytes sums what objects of an unknown size are taken to have after their furthest range.
	assumedBytes float64
}

type loggedURL struct {
	url   string
	whole int64 // the largest size of a 200, or 0
	first int64 // the time of the earliest request
	parts *parts
}

// find returns the number of an entry's URL.
func (c *catalogue) find(e *logformat.Entry) (int32, error) {
	spelling := c.spell(e)
	hash := xxh3.Hash(spelling)
	if id, ok := c.ids[hash]; ok {
		return id, nil
	}
	url, err := c.opts.Naming.URL(string(spelling))
	if err != nil {
		return 0, logformat.ErrURL
	}
	url = input.Printable(url)
	normal := xxh3.HashString(url)
	id, ok := c.ids[normal]
	if !ok {
		id = int32(len(c.urls))
		c.ids[normal], c.urls = id, append(c.urls, loggedURL{url: url, first: math.MaxInt64})
	}
	c.ids[hash] = id
	return id, nil
}

// spell puts the URL together as a cache would have seen it.
func (c *catalogue) spell(e *logformat.Entry) []byte {
	url, target := c.spelling[:0], e.Target
	switch scheme := bytes.Index(target, []byte("://")); {
	case target[0] == '/' && len(e.Host) > 0 && !c.opts.IgnoreHost:
		url = c.appendOrigin(url, e.Scheme, e.Host)
	case target[0] != '/' && scheme > 0 && c.opts.IgnoreHost:
		_, target, _ = bytes.Cut(target[scheme+len("://"):], []byte("/"))
		url = append(url, '/')
	}
	url = append(url, target...)
	switch query := bytes.IndexByte(url, '?'); {
	case c.opts.IgnoreQuery && query >= 0:
		url = url[:query]
	case c.opts.IgnoreQuery:
	case query < 0 && len(e.Query) > 0:
		url = append(append(url, '?'), bytes.TrimPrefix(e.Query, []byte("?"))...)
	case query == len(url)-1 && e.Target[0] != '/' && !e.Partial:
		// Squid logs no more than the question mark. The size is all that is left to
		// tell the objects by; taking them for one would make every request a hit.
		url = strconv.AppendInt(append(url, "logged-size="...), e.Size, 10)
		c.cutQueries++
	}
	c.spelling = url
	return url
}

// appendOrigin leaves out a port that only says the scheme, so that most spellings
// are normal already and take one entry of ids.
func (c *catalogue) appendOrigin(url, scheme, host []byte) []byte {
	if bytes.EqualFold(scheme, []byte("http")) || bytes.EqualFold(scheme, []byte("https")) {
		return append(append(append(url, scheme...), "://"...), host...)
	} else if name, ok := bytes.CutSuffix(host, []byte(":443")); ok {
		return append(append(url, "https://"...), name...)
	} else if name, ok := bytes.CutSuffix(host, []byte(":80")); ok {
		return append(append(url, "http://"...), name...)
	}
	return append(append(append(url, c.opts.Naming.Scheme()...), "://"...), host...)
}

// list gives the log its objects and contents. They are in the order of their first
// requests, so that results do not depend on the order of the files.
func (c *catalogue) list(l *Log) {
	c.ids = nil
	order, objects := make([]int32, len(c.urls)), 0
	for id := range c.urls {
		order[id] = int32(id)
		if u := &c.urls[id]; u.parts != nil {
			c.assumedBytes += float64(u.parts.finish(u.whole))
			objects += len(u.parts.cuts) - 2
		}
	}
	slices.SortFunc(order, func(a, b int32) int {
		return cmp.Or(cmp.Compare(c.urls[a].first, c.urls[b].first), cmp.Compare(a, b))
	})
	l.URLs, l.places = len(c.urls), make([]place, len(c.urls))
	l.Objects, l.Contents = make([]Object, 0, len(c.urls)+objects), make([]solver.Content, 0, len(c.urls))
	contents := make(map[uint64]int32, len(c.urls))
	for _, id := range order {
		u := &c.urls[id]
		content := c.opts.Naming.Content(u.url)
		hash := xxh3.HashString(content.Name)
		k, ok := contents[hash]
		if !ok {
			k = int32(len(l.Contents))
			contents[hash], l.Contents = k, append(l.Contents, content)
		}
		l.places[id] = place{int32(len(l.Objects)), u.parts}
		cuts := []int64{0, u.whole}
		if u.parts != nil {
			cuts = u.parts.cuts
		}
		for i, end := range cuts[1:] {
			l.Objects = append(l.Objects, Object{URL: u.url, Size: end - cuts[i], Content: k})
		}
		l.Contents[k].Size += float64(cuts[len(cuts)-1])
	}
}

// sameButForQuery counts the URLs that differ from an earlier one only in the query.
func (c *catalogue) sameButForQuery() (n int) {
	paths := map[uint64]bool{}
	for i := range c.urls {
		if path, _, found := strings.Cut(c.urls[i].url, "?"); found {
			paths[xxh3.HashString(path)] = true
			n++
		}
	}
	return n - len(paths)
}
