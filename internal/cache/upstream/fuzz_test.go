package upstream

import (
	"bufio"
	"bytes"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/net/http/httpguts"

	"huecache/internal/cache/semantics"
)

// randomResponse joins lines that parsers are known to disagree on.
func randomResponse(random *rand.Rand) string {
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	lineEnd := func() string { return pick("\r\n", "\r\n", "\r\n", "\r\n", "\n") }
	text := pick("", "", "", "HTTP/1.1 103 Hints\r\nLink : a\r\n\r\n")
	text += pick("HTTP/1.1 200 OK", "HTTP/1.1 200 OK", "HTTP/1.1 200", "HTTP/1.0 200 OK", "HTTP/1.1 304 X", "ICY 200")
	text += lineEnd()
	for range random.IntN(5) {
		text += pick(
			"Content-Length: 5", "Content-Length: 5", "Content-Length : 5", "Content-Length: 50", "Content-Length: +5",
			"Transfer-Encoding: chunked", "Transfer-Encoding : chunked", "Transfer-Encoding: gzip, chunked",
			"Transfer-Encoding: other", "Connection: close", " folded", "no field", ": x", "A: \x00", "A: b\rC: d",
			"Cache-Control: private", "Cache-Control : private", "Cache-Control private", "Cache-Control: max-age=1",
			"Long: "+strings.Repeat("x", 4090),
		) + lineEnd()
	}
	return text + lineEnd() + pick("", "hello", "hello, and more", "5\r\nhello\r\n0\r\n\r\n", "5\r\nhel")
}

// FuzzResponse has a server send any bytes in two writes, and close. The client must read a regular response as
// net/http does, give out only valid fields, overlook no "private", and take nothing of this for the next response.
func FuzzResponse(f *testing.F) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 500 {
		f.Add([]byte(randomResponse(random)), uint16(random.IntN(80)))
	}
	f.Fuzz(func(t *testing.T, text []byte, split uint16) {
		text = text[:min(len(text), 12<<10)]
		synctest.Test(t, func(t *testing.T) {
			transport := piped(t, func(number int, c net.Conn) {
				if number > 1 {
					eachRequest(numbered)(number, c)
					return
				}
				_, _ = http.ReadRequest(bufio.NewReader(c))
				at := min(int(split), len(text))
				_, _ = (&net.Buffers{text[:at], text[at:]}).WriteTo(c)
			})
			request, _ := http.NewRequest("GET", "http://origin.test/", nil)
			got, err := transport.RoundTrip(request)
			var body []byte
			if err == nil {
				body, err = io.ReadAll(got.Body)
				got.Body.Close()
				checkFields(t, text, got)
			}
			compareWithStandard(t, text, got, body, err)
			synctest.Wait()
			want(t, "the next response", send(t.Context(), transport, "GET", "/200"), "2")
		})
	})
}

func checkFields(t *testing.T, text []byte, got *http.Response) {
	for name, values := range got.Header {
		if !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(strings.Join(values, "")) {
			t.Errorf("%q has the field %q: %q", text, name, values)
		}
	}
	header, _ := readHeader(bufio.NewReader(bytes.NewReader(text)), defaultMaxHeader)
	if len(header) < len("HTTP/1.1 1") || header[len("HTTP/1.1 ")] < '2' {
		return // it may be that of an interim response
	}
	for _, line := range slices.Collect(bytes.Lines(header))[1:] {
		words := strings.Fields(strings.Replace(string(line), ":", " ", 1))
		if slices.Equal(words, []string{"Cache-Control", "private"}) && got.Header[semantics.TargetedField] == nil &&
			!semantics.Withheld(got.Header) {
			t.Errorf("%q may be shared: %v", text, got.Header)
		}
	}
}

func compareWithStandard(t *testing.T, text []byte, got *http.Response, body []byte, err error) {
	standard, refusal := http.ReadResponse(bufio.NewReader(bytes.NewReader(text)), nil)
	if refusal != nil || standard.StatusCode < http.StatusOK || !regular(text) {
		return
	}
	header, _ := readHeader(bufio.NewReader(bytes.NewReader(text)), defaultMaxHeader)
	if _, codings := cutCodings(header); codings != nil { // net/http overlooks them in HTTP/1.0
		return
	}
	standardBody, cut := io.ReadAll(standard.Body)
	if got == nil || (cut == nil) != (err == nil) {
		t.Fatalf("%q: %v, where net/http has %v", text, err, cut)
	}
	difference := cmp.Diff(standard.Header, got.Header)
	if difference != "" || cut == nil && !bytes.Equal(body, standardBody) {
		t.Errorf("%q: the body is %q, where net/http has %q\n%s", text, body, standardBody, difference)
	}
}
