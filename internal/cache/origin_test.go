package cache

import (
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"
	"time"
)

const longAgo = "Mon, 01 Jan 2024 00:00:00 GMT"

// changingOrigin answers with whichever handler it was given last.
func changingOrigin(t *testing.T, first http.HandlerFunc) (*testOrigin, func(http.HandlerFunc)) {
	var current atomic.Value
	current.Store(first)
	origin := newOrigin(t, func(w http.ResponseWriter, r *http.Request) { current.Load().(http.HandlerFunc)(w, r) })
	return origin, func(h http.HandlerFunc) { current.Store(h) }
}

func failing(status int, fields ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		setFields(w.Header(), fields)
		w.WriteHeader(status)
		fmt.Fprint(w, "no")
	}
}

// ignoring makes a handler blind to some of a request's fields.
func ignoring(h http.HandlerFunc, fields ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		for _, field := range fields {
			r.Header.Del(field)
		}
		h(w, r)
	}
}

func TestRefusalLeavesTheObject(t *testing.T) {
	body := content(1, 2*chunkSize)
	good := static(body, forAnHour, tagged)
	origin, become := changingOrigin(t, good)
	n := newNode(t, origin.URL, Config{})
	n.fetchPath("/", rangeOf(0, chunkSize))
	for _, c := range []struct {
		status int
		fields []string
	}{
		{429, nil}, {403, nil}, {401, nil}, {400, nil}, {503, nil}, {501, nil}, {302, nil},
		{429, []string{forAnHour}}, {200, []string{"Cache-Control: private"}},
	} {
		become(failing(c.status, c.fields...))
		n.fetchPath("/", rangeOf(chunkSize, chunkSize+9)).is(c.status, []byte("no"))
		n.fetchPath("/", "Cache-Control: no-cache").is(c.status, []byte("no"))
		n.fetchPath("/", rangeOf(0, chunkSize)).is(206, body[:chunkSize]).via("hit")
	}
	become(failing(404))
	n.fetchPath("/", "Cache-Control: no-cache").is(404, []byte("no"))
	n.fetchPath("/", rangeOf(0, 1)).is(404, []byte("no"))
}

func TestRangesAreStoredAfterAnErrorOrAPrivateResponse(t *testing.T) {
	body := content(1, 2*chunkSize)
	for _, first := range []http.HandlerFunc{failing(404), failing(429), failing(302), failing(200)} {
		origin, become := changingOrigin(t, first)
		n := newNode(t, origin.URL, Config{})
		n.fetchPath("/")
		become(static(body, forAnHour, tagged))
		for range 2 {
			n.fetchPath("/", rangeOf(5, 9)).is(206, body[5:9])
		}
		n.fetchPath("/", rangeOf(5, 9)).is(206, body[5:9]).via("hit")
	}
}

func TestErrorPageIsKeptBrieflyAndNeverValidated(t *testing.T) {
	for _, status := range []int{404, 410, 501} {
		origin, become := changingOrigin(t, failing(status, "Last-Modified: "+longAgo, tagged))
		n := newNode(t, origin.URL, Config{})
		n.fetchPath("/")
		become(static(hello, tagged))
		n.fetchPath("/").is(status, []byte("no")).via("hit")
		n.advance(11 * time.Second)
		n.fetchPath("/").is(200, hello)
	}
}

func TestOriginThatIgnoresRangesIsReadOnce(t *testing.T) {
	body := content(1, 20*chunkSize)
	for _, tag := range []string{tagged, `Etag: W/"one"`} {
		origin := newOrigin(t, ignoring(static(body, forAnHour, tag), "Range"))
		n := newNode(t, origin.URL, Config{})
		for at := 0; at < len(body); at += 3 * chunkSize {
			n.fetchPath("/", rangeOf(at, at+9)).is(206, body[at:at+9])
		}
		equal(t, "origin requests", origin.count(), 1)
	}

	// It starts to ignore them when a part is stored, and is read backwards.
	origin, become := changingOrigin(t, static(body, forAnHour, tagged))
	n := newNode(t, origin.URL, Config{})
	n.fetchPath("/", rangeOf(0, 9))
	become(ignoring(static(body, forAnHour, tagged), "Range"))
	for at := 10 * chunkSize; at != 11*chunkSize; at = (at + 19*chunkSize) % len(body) {
		n.fetchPath("/", rangeOf(at, at+9)).is(206, body[at:at+9])
	}
	equal(t, "origin requests", origin.count(), 2)
}

func TestPreconditionsAreJudgedFromTheStore(t *testing.T) {
	body := content(1, 2*chunkSize)
	origin := newOrigin(t, static(body, forAnHour, tagged, "Last-Modified: "+longAgo))
	n := newNode(t, origin.URL, Config{})
	for _, holds := range []string{
		`If-Match: "one"`, `If-Match: "x", "one"`, "If-Match: *", "If-Unmodified-Since: " + longAgo,
	} {
		n.fetchPath("/", rangeOf(5, 9), holds).is(206, body[5:9])
		n.do("HEAD", "/", holds).is(200, nil)
	}
	equal(t, "origin requests", origin.count(), 1)
	for _, fails := range []string{`If-Match: "two"`, `If-Match: W/"one"`} {
		n.fetchPath("/", rangeOf(5, 9), fails).is(412, nil)
		n.fetchPath("/cold", fails).is(412, nil)
		equal(t, "only if cached", n.fetchPath("/", fails, "Cache-Control: only-if-cached").StatusCode, 504)
	}
}

func TestRevalidationKeepsChunksOnlyOfTheSameBytes(t *testing.T) {
	body, other := content(1, 3*chunkSize), content(2, 3*chunkSize)
	origin, become := changingOrigin(t, ignoring(static(body, forAnHour, tagged), "If-None-Match"))
	n := newNode(t, origin.URL, Config{})
	n.fetchPath("/")
	n.advance(2 * time.Hour)
	n.fetchPath("/", rangeOf(0, 9)).is(206, body[:9]).via("fwd=stale")
	n.fetchPath("/").is(200, body).via("hit")

	// An older file is put back, which If-Modified-Since does not notice.
	become(static(body, forAnHour, "Last-Modified: Tue, 02 Jan 2024 00:00:00 GMT"))
	n.fetchPath("/dated", rangeOf(0, 9))
	become(func(w http.ResponseWriter, r *http.Request) {
		setFields(w.Header(), []string{"Last-Modified: " + longAgo})
		if r.Header["If-Modified-Since"] != nil {
			w.WriteHeader(http.StatusNotModified)
			return
		}
		static(other, forAnHour)(w, r)
	})
	n.advance(2 * time.Hour)
	n.fetchPath("/dated").is(200, other)
}

func TestHeadOfAStaleObject(t *testing.T) {
	origin, become := changingOrigin(t, static(hello, "Cache-Control: max-age=60, stale-if-error=600", tagged))
	n := newNode(t, origin.URL, Config{})
	n.fetchPath("/")
	n.advance(2 * time.Minute)
	for _, broken := range []http.HandlerFunc{failing(503), func(http.ResponseWriter, *http.Request) {
		panic(http.ErrAbortHandler)
	}} {
		become(broken)
		equal(t, "length", n.do("HEAD", "/").is(200, nil).via("stale-if-error").ContentLength, int64(len(hello)))
	}
	become(static([]byte("new"), forAnHour, `Etag: "two"`))
	equal(t, "length", n.do("HEAD", "/").is(200, nil).ContentLength, 3)
	n.fetchPath("/", "Cache-Control: max-stale").is(200, []byte("new"))
}
