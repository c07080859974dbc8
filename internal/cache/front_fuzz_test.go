package cache

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"github.com/zeebo/xxh3"

	"huecache/internal/cache/serve"
)

// randomRequests joins lines that parsers are known to disagree on.
func randomRequests(random *rand.Rand) (text string) {
	for range 1 + random.IntN(3) {
		text += pick(random, "GET", "GET", "GET", "HEAD", "get") + " " + pick(random,
			"/a", "/a", "/a", "/a?", "/%61", "/%zz", "/a?%zz", "//a/|", "/a#b", "/a b", "/\x7f", "/é", "*", "a",
			"http://cache/a", "/large", "/private", "/streamed",
		) + pick(random, " HTTP/1.1", " HTTP/1.1", " HTTP/1.1", " HTTP/1.1", " HTTP/1.0", " HTTP/1.2") + "\r\n"
		text += pick(random, "Host: cache\r\n", "Host: cache\r\n", "Host: cache\r\n", "host:cache \r\n", "")
		for range random.IntN(3) {
			text += pick(random,
				"Host: b", "Host:", "Host: a b", "Accept-Encoding: gzip", "accept-encoding:", "accept: */*", " folded",
				"Content-Length: 0", "Content-Length: 4", "content-length : 4", "Transfer-Encoding: chunked",
				"X: a\nContent-Length: 4", "X: a\rb", "X: \x00", ": x", "X",
				"Connection: close", "Connection: Keep-Alive",
				"Connection: Accept-Encoding", "RANGE: bytes=1-2", "Range: bytes=0-0,-1", "Range: bytes=999999-",
				`If-None-Match: "one"`, `If-Match: "two"`, `If-Range: "two"`, "Expect: more", "Pragma: no-cache",
				"Long: "+strings.Repeat("x", 4050),
			) + pick(random, "\r\n", "\r\n", "\r\n", "\r\n", "\n")
		}
		text += pick(random, "\r\n", "\r\n", "\r\n", "\r\n", "\r\n", "\n")
	}
	return text
}

// FuzzFront sends the same bytes to the front, and to the same node behind a plain net/http server.
func FuzzFront(f *testing.F) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 300 {
		f.Add(randomRequests(random), uint16(random.IntN(100)))
	}
	n := newNode(f, newOrigin(f, func(w http.ResponseWriter, r *http.Request) {
		body, lifetime := []byte(r.RequestURI+r.Header.Get("Accept-Encoding")), forAnHour
		switch r.URL.Path {
		case "/large":
			body = noise()[:100000]
		case "/private":
			lifetime = "Cache-Control: private"
		case "/streamed":
			w, lifetime = lengthless{w}, "Cache-Control: no-store"
		}
		static(body, lifetime, tagged, "Vary: Accept-Encoding")(w, r)
	}).URL, Config{})
	plain := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		n.ServeHTTP(w, r.WithContext(context.WithoutCancel(r.Context()))) // the client closes its half
	}))
	plain.Config.MaxHeaderBytes = serve.MaxRequestHeader
	plain.Start()
	f.Cleanup(plain.Close)
	f.Fuzz(func(t *testing.T, text string, split uint16) {
		text = text[:min(len(text), serve.MaxRequestHeader/2)] // net/http's limit depends on its reads
		converse(t, plain.URL, text, 0)                        // so that both find the same in the store
		want, wantReset := converse(t, plain.URL, text, 0)
		got, gotReset := converse(t, n.url, text, min(int(split), len(text)))
		// A server that closes with bytes unread resets the connection, and its last answers may be lost.
		if wantReset {
			got = got[:min(len(got), len(want))]
		}
		if gotReset {
			want = want[:min(len(got), len(want))]
		}
		if difference := cmp.Diff(want, got, cmpopts.EquateEmpty()); difference != "" {
			t.Errorf("%q, net/http (-) and the front (+):\n%s", text, difference)
		}
	})
}

// converse sends a text in two writes, and describes the responses without what depends on time or chance.
func converse(t *testing.T, url, text string, split int) (responses []string, reset bool) {
	c, err := net.Dial("tcp", authority(url))
	check(t, err)
	defer c.Close()
	check(t, c.SetDeadline(time.Now().Add(patience)))
	fmt.Fprint(c, text[:split])
	fmt.Fprint(c, text[split:])
	_ = c.(*net.TCPConn).CloseWrite()
	unread := strings.NewReader(text)
	asked, answers := bufio.NewReader(unread), bufio.NewReader(c)
	for {
		at := len(text) - unread.Len() - asked.Buffered()
		request, err := http.ReadRequest(asked)
		if err != nil {
			// To a header that never ends, the front says nothing, and net/http may say 400.
			if rest := text[at:]; !strings.Contains(rest, "\n\r\n") && !strings.Contains(rest, "\n\n") {
				return responses, false
			}
		} else if _, err := io.Copy(io.Discard, request.Body); err != nil {
			return responses, false // the origin may or may not answer before a broken upload ends
		}
		r, err := http.ReadResponse(answers, request)
		var body []byte
		if err == nil {
			body, err = io.ReadAll(r.Body)
		}
		reset = errors.Is(err, syscall.ECONNRESET)
		if reset || r == nil {
			return responses, reset
		}
		if _, boundary, ok := strings.Cut(r.Header.Get("Content-Type"), "boundary="); ok {
			body = bytes.ReplaceAll(body, []byte(boundary), nil)
			r.Header.Del("Content-Type")
		}
		// Of a body whose length the handler has not declared, net/http may count the bytes.
		for _, field := range []string{"Date", "Age", "Cache-Status", "Content-Length"} {
			r.Header.Del(field)
		}
		responses = append(responses,
			fmt.Sprint(r.StatusCode, r.Close, r.Header, len(body), xxh3.Hash(body), err == nil))
		if request == nil || r.Close {
			return responses, false
		}
	}
}
