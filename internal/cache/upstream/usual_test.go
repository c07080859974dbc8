package upstream

import (
	"bufio"
	"bytes"
	"math/rand/v2"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
)

func TestRequestsAreWrittenAsByNetHTTP(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	usual := 0
	for range 5000 {
		r := &http.Request{
			Method: pick("GET", "GET", "GET", "HEAD"), Close: random.IntN(10) == 0,
			Host:   pick("a.test", "a.test", "[::1]:80", "[fe80::1%eth0]", "bücher.test", "a b", ""),
			URL:    &url.URL{Scheme: "http", Host: "b.test", Opaque: pick("/a", "/a", "/%2f", "/a b", "/\r\n", "/é")},
			Header: http.Header{"User-Agent": {pick("", "curl", " ")}},
		}
		for range random.IntN(4) {
			name := pick("Via", "Via", "Range", "lower", "User-Agent", "Host", "Trailer", "Content-Length", "A B")
			r.Header[name] = append(r.Header[name], pick("a", "a", "", " b\t", "c\r\nD: e", "\x00", "é"))
		}
		if isUsualRequest(r, r.URL.RequestURI()) {
			usual++
		}
		var own, standard bytes.Buffer
		w := bufio.NewWriter(&own)
		ownErr, standardErr := writeRequest(w, r), r.Write(&standard)
		if (ownErr == nil) != (standardErr == nil) || w.Flush() != nil {
			t.Fatalf("%+v: %v, where net/http has %v", r, ownErr, standardErr)
		}
		sorted := func(text string) []string { return slices.Sorted(strings.Lines(text)) }
		if ownErr == nil && !slices.Equal(sorted(own.String()), sorted(standard.String())) {
			t.Fatalf("wrote %q, where net/http writes %q", &own, &standard)
		}
	}
	if usual < 100 {
		t.Errorf("only %d requests were usual", usual)
	}
}

// FuzzUsualResponse holds every header that parseUsual takes to what net/http makes of it.
func FuzzUsualResponse(f *testing.F) {
	for _, line := range []string{
		"Etag: \"a\"", "via: a\r\nVIA:  b \r\nAge: 1", "A:", "Connection: keep-alive", "Connection: close", "A: é",
		"Content-Length: 5", "Content-Length: 6", "Transfer-Encoding: chunked", "Trailer: A", "Pragma: no-cache",
		" folded", "A : b", "A: b\nC: d", "A: b\rC: d", "A: \x00", "no field",
	} {
		f.Add(line)
	}
	request := &http.Request{Method: http.MethodGet}
	if parseUsual("HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n", request) == nil {
		f.Fatal("the plainest response is not usual")
	}
	f.Fuzz(func(t *testing.T, line string) {
		header, _, _ := strings.Cut("HTTP/1.1 200 OK\r\nContent-Length: 5\r\n"+line+"\r\n\r\n", "\r\n\r\n")
		header += "\r\n\r\n"
		got := parseUsual(header, request)
		if got == nil {
			return
		}
		standard, err := http.ReadResponse(bufio.NewReader(strings.NewReader(header)), request)
		if err != nil {
			t.Fatalf("%q is taken, where net/http has %v", header, err)
		}
		ignored := cmpopts.IgnoreFields(http.Response{}, "Body", "Request")
		if difference := cmp.Diff(standard, got, ignored); difference != "" {
			t.Errorf("%q:\n%s", header, difference)
		}
	})
}
