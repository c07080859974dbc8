package cache

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"
)

// rawOrigin gives the connection to a function once a request's header has come.
func rawOrigin(t *testing.T, answer func(net.Conn, *bufio.Reader, *http.Request)) *testOrigin {
	return newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		c, buffered, _ := w.(http.Hijacker).Hijack()
		defer c.Close()
		answer(c, buffered.Reader, r)
	})
}

func TestHalfClosedClientGetsItsAnswer(t *testing.T) {
	body := content(1, 2*chunkSize)
	n := newNode(t, newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		time.Sleep(20 * time.Millisecond) // for the node to see the half close; less only makes the test easier
		static(body, r.Header.Get("Answer"), tagged)(w, r)
	}).URL, Config{})
	for i, c := range []struct{ method, protocol, answer string }{
		{"GET", "1.1", forAnHour}, {"GET", "1.0", forAnHour}, {"GET", "1.1", "Cache-Control: private"},
		{"HEAD", "1.1", forAnHour}, {"POST", "1.1", forAnHour}, {"POST", "1.0", forAnHour},
	} {
		conn := n.dial()
		fmt.Fprintf(conn, "%s /%d HTTP/%s\r\nHost: a\r\nAnswer: %s\r\n\r\n", c.method, i, c.protocol, c.answer)
		check(t, conn.(*net.TCPConn).CloseWrite())
		r, err := http.ReadResponse(bufio.NewReader(conn), &http.Request{Method: c.method})
		check(t, err)
		equal(t, fmt.Sprint(c), r.ContentLength, int64(len(body)))
		if c.method != "HEAD" {
			finish(t, r).is(200, body)
		}
	}
}

func TestCancelledRequestIsNoSuccess(t *testing.T) {
	n := newNode(t, newOrigin(t, func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }).URL, Config{})
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	for _, method := range []string{"GET", "HEAD", "POST"} {
		r, w := fromClient("127.0.0.1", "/").WithContext(ctx), httptest.NewRecorder()
		r.Method = method
		n.ServeHTTP(w, r)
		equal(t, method, w.Code, http.StatusServiceUnavailable)
	}
}

func TestHTTP10ClientSeesACutAndNoInterim(t *testing.T) {
	n := newNode(t, rawOrigin(t, func(c net.Conn, _ *bufio.Reader, r *http.Request) {
		fmt.Fprintf(c, "HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 200 OK\r\nCache-Control: %s\r\n", r.URL.Path[1:])
		fmt.Fprint(c, "Transfer-Encoding: chunked\r\n\r\n4\r\npart\r\n")
	}).URL, Config{})
	for _, line := range []string{"GET /max-age=60", "GET /private", "POST /private"} {
		c := n.dial()
		fmt.Fprint(c, line, " HTTP/1.0\r\n\r\n")
		if got, err := io.ReadAll(c); err == nil || bytes.Contains(got, []byte("Early")) {
			t.Errorf("%s: got %q, and error %v", line, got, err)
		}
	}
}

func TestUploadOutlastsAnEarlyAnswer(t *testing.T) {
	const size, pieces = 500000, 5
	for _, answer := range [][2]string{
		{"200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n", "0\r\n\r\n"},
		{"200 OK\r\nContent-Length: 2\r\n\r\nok"}, {"204 No Content\r\n\r\n"},
	} {
		arrived := make(chan int64, 1)
		n := newNode(t, rawOrigin(t, func(c net.Conn, from *bufio.Reader, r *http.Request) {
			fmt.Fprint(c, "HTTP/1.1 ", answer[0])
			got, _ := io.CopyN(io.Discard, from, r.ContentLength)
			fmt.Fprint(c, answer[1])
			arrived <- got
		}).URL, Config{})
		c := n.dial()
		fmt.Fprintf(c, "PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: %d\r\n\r\n", size)
		r, err := http.ReadResponse(bufio.NewReader(c), nil)
		check(t, err)
		for range pieces {
			time.Sleep(15 * time.Millisecond) // in all, longer than http.Transport would wait
			_, err := c.Write(make([]byte, size/pieces))
			check(t, err)
		}
		check(t, finish(t, r).err)
		equal(t, "bytes after "+answer[0], <-arrived, size)
	}
}

func TestUploadThatWaitsForContinue(t *testing.T) {
	n := newNode(t, newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/refused" {
			w.WriteHeader(http.StatusRequestEntityTooLarge)
			return
		}
		body, _ := io.ReadAll(r.Body)
		_, _ = w.Write(body)
	}).URL, Config{})
	equal(t, "status", n.ask(t, "PUT /refused HTTP/1.1", "Content-Length: 2", "Expect: 100-continue").StatusCode, 413)
	c := n.dial()
	fmt.Fprint(c, "PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\nExpect: 100-continue\r\n\r\n")
	responses := bufio.NewReader(c)
	r := readResponse(t, responses).is(100, nil)
	for fmt.Fprint(c, "up"); r.StatusCode == 100; {
		r = readResponse(t, responses)
	}
	r.is(200, []byte("up"))
}

func TestTransferCodings(t *testing.T) {
	var zipped bytes.Buffer
	z := gzip.NewWriter(&zipped)
	_, _ = z.Write(hello)
	check(t, z.Close())
	for _, c := range []struct {
		fields, body string
		whole, kept  bool
	}{
		{"gzip", zipped.String(), true, true},
		{"gzip", zipped.String()[:zipped.Len()-3], false, false},
		{"GZIP, chunked\r\nContent-Length: 1", fmt.Sprintf("%x\r\n%s\r\n0\r\n\r\n", zipped.Len(), &zipped), true, true},
		{"unheard-of", string(hello), true, false},
		{"identity", string(hello), true, false},
		{"identity\r\nContent-Length: 99", string(hello), false, false},
		{"compress", "?", false, false},
	} {
		n := newNode(t, rawOrigin(t, func(conn net.Conn, _ *bufio.Reader, _ *http.Request) {
			fmt.Fprintf(conn, "HTTP/1.1 200 OK\r\n%s\r\nTransfer-Encoding: %s\r\n\r\n%s", forAnHour, c.fields, c.body)
		}).URL, Config{})
		r := n.fetchPath("/")
		equal(t, c.fields+": whole", r.err == nil && r.StatusCode == 200, c.whole)
		if c.whole {
			r.is(200, hello)
		}
		equal(t, c.fields+": kept", n.Stats().Objects == 1, c.kept)
	}
}

func TestStrayBytesAreNoAnswerToTheNextRequest(t *testing.T) {
	n := newNode(t, rawOrigin(t, func(c net.Conn, from *bufio.Reader, r *http.Request) {
		const format = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n%s"
		fmt.Fprintf(c, format+format, r.URL.Path, "no")
		_, _ = from.Peek(1)
	}).URL, Config{})
	for _, path := range []string{"/a", "/b", "/c"} {
		n.fetchPath(path).is(200, []byte(path))
	}
}
