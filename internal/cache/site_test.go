package cache

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/http"
	"path"
	"strconv"
	"sync"
	"time"

	"github.com/zeebo/xxh3"
)

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// randomSite is an origin whose resources each have some of the habits that real ones have.
type randomSite struct {
	resources []*resource
	mu        sync.Mutex
	luck      *rand.Rand
}

const (
	strongTag = "strong tag"
	weakTag   = "weak tag"
	dated     = "date"
)

type kind struct {
	size                    int
	validator, cacheControl string
	ignores                 string // a field of the request
	varies, setsCookie      bool
	streams                 bool // it declares no length
	unreliable              bool // at times it refuses, or breaks off
}

// resource changes only while no request is under way.
type resource struct {
	kind
	number          int
	version, oldest int // oldest is the first version that may still be fresh
}

func newRandomSite(random *rand.Rand) *randomSite {
	s := &randomSite{luck: rand.New(rand.NewPCG(random.Uint64(), 0))}
	sometimes := func() bool { return random.IntN(4) == 0 }
	for number := range 8 {
		s.resources = append(s.resources, &resource{number: number, kind: kind{
			size:         pick(random, 0, 300, 40000, 40000, chunkSize, chunkSize+1, 2*chunkSize+77),
			validator:    pick(random, strongTag, strongTag, strongTag, weakTag, dated, ""),
			cacheControl: pick(random, "max-age=3600", "max-age=3600", "public, s-maxage=3600", "no-cache", "private"),
			ignores:      pick(random, "", "", "Range", "If-None-Match"),
			varies:       sometimes(), setsCookie: sometimes(), streams: sometimes(), unreliable: sometimes(),
		}})
	}
	s.resources[0].cacheControl = "max-age=3600"
	return s
}

func (s *randomSite) change(random *rand.Rand, expired bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range s.resources {
		r.version += random.IntN(2)
		if expired || r.cacheControl == "no-cache" || r.cacheControl == "private" {
			r.oldest = r.version
		}
	}
}

// representation is one body of a resource. Its name holds all that the body depends on.
type representation struct {
	name string
	size int
}

func (r *resource) represent(version int, target string, request http.Header) representation {
	name := fmt.Sprint(target, " ", version)
	if r.varies {
		name += " " + request.Get("Accept-Language")
	}
	if r.cacheControl == "private" {
		name += " " + request.Get("Cookie")
	}
	return representation{name, r.size}
}

func (r representation) tag() string { return fmt.Sprintf(`"%x"`, xxh3.HashString(r.name)) }

var noise = sync.OnceValue(func() []byte { return content(1, 4*chunkSize) })

func (r representation) body() []byte { return noise()[xxh3.HashString(r.name)%chunkSize:][:r.size] }

func (s *randomSite) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	number, _ := strconv.Atoi(path.Base(request.URL.Path))
	s.mu.Lock()
	r := *s.resources[number]
	mishap, cutAt := pick(s.luck, 403, 429, 503, -1, -1, 0, 0, 0, 0, 0), s.luck.IntN(r.size+1)
	s.mu.Unlock()
	if r.unreliable && mishap > 0 {
		w.WriteHeader(mishap)
		return
	}
	h, it := w.Header(), r.represent(r.version, request.RequestURI, request.Header)
	setFields(h, []string{
		"Cache-Control: " + r.cacheControl, "Content-Type: application/test", "Representation: " + it.name,
		fmt.Sprint("Version: ", r.version),
	})
	var modified time.Time
	switch r.validator {
	case strongTag:
		h.Set("Etag", it.tag())
	case weakTag:
		h.Set("Etag", "W/"+it.tag())
	case dated:
		modified = time.Date(2020, 1, 1+r.version, 0, 0, 0, 0, time.UTC)
	}
	if r.varies {
		h.Set("Vary", "Accept-Language")
	}
	if r.setsCookie {
		h.Set("Set-Cookie", "user="+request.Header.Get("Cookie"))
	}
	request.Header.Del(r.ignores)
	if r.streams {
		w = lengthless{w}
	}
	if r.unreliable && mishap < 0 {
		w = &cutWriter{ResponseWriter: w, left: cutAt}
	}
	http.ServeContent(w, request, "", modified, bytes.NewReader(it.body()))
}

type lengthless struct{ http.ResponseWriter }

func (w lengthless) WriteHeader(status int) {
	w.Header().Del("Content-Length")
	w.ResponseWriter.WriteHeader(status)
	w.Flush()
}

func (w lengthless) Flush() { w.ResponseWriter.(http.Flusher).Flush() }
