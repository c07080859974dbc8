package cache

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"huecache/internal/layout"
)

const (
	patience  = 30 * time.Second
	chunkSize = layout.ChunkSize
)

// content returns bytes that differ for each seed and at each offset.
func content(seed byte, size int) []byte {
	body := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(body)
	return body
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s = %v, want %v", what, got, want)
	}
}

func authority(url string) string { return strings.TrimPrefix(url, "http://") }

// testOrigin records its requests.
type testOrigin struct {
	*httptest.Server
	mu   sync.Mutex
	seen []*http.Request
}

func newOrigin(t testing.TB, handler http.HandlerFunc) *testOrigin {
	o := &testOrigin{}
	o.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		o.mu.Lock()
		o.seen = append(o.seen, r.Clone(context.Background()))
		o.mu.Unlock()
		w.Header()["Date"] = nil // the node's clock may be ahead
		handler(w, r)
	}))
	t.Cleanup(func() {
		o.CloseClientConnections()
		o.Close()
	})
	return o
}

func (o *testOrigin) count() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return len(o.seen)
}

func (o *testOrigin) last() *http.Request {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.seen[len(o.seen)-1]
}

func setFields(h http.Header, fields []string) {
	for _, field := range fields {
		name, value, _ := strings.Cut(field, ": ")
		h.Add(name, value)
	}
}

// static serves a body with ranges and conditions.
func static(body []byte, fields ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/test")
		setFields(w.Header(), fields)
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(body))
	}
}

const (
	forAnHour = "Cache-Control: max-age=3600"
	tagged    = `Etag: "one"`
)

// testNode is a node with listeners on loopback and a clock that can jump.
type testNode struct {
	*Node
	t             testing.TB
	url, peerAddr string
	client        *http.Client
	skew          atomic.Int64
	stop          func()
}

func newNode(t testing.TB, origin string, c Config) *testNode {
	t.Helper()
	n := &testNode{t: t, client: &http.Client{
		Timeout: patience, Transport: &http.Transport{DisableCompression: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	if c.Dir == "" {
		c.Dir = t.TempDir()
	}
	c.Name, c.Capacity, c.PeerTimeout = cmp.Or(c.Name, "edge"), cmp.Or(c.Capacity, 64<<20),
		cmp.Or(c.PeerTimeout, patience)
	c.Origins = append(c.Origins, Origin{URL: origin})
	c.Now = func() time.Time { return time.Now().Add(time.Duration(n.skew.Load())) }
	var err error
	n.Node, err = New(c)
	check(t, err)
	ctx, cancel := context.WithCancel(context.Background())
	var servers sync.WaitGroup
	listen := func(role Role) string {
		l, err := n.Listen(ctx, role, "127.0.0.1:0")
		check(t, err)
		servers.Go(func() {
			if err := n.Serve(ctx, l, ServeOptions{Role: role}); err != nil {
				t.Error(err)
			}
		})
		return l.Addr().String()
	}
	n.url, n.peerAddr = "http://"+listen(Client), listen(Peer)
	n.stop = sync.OnceFunc(func() {
		n.client.CloseIdleConnections()
		check(t, n.Close())
		cancel()
		servers.Wait()
	})
	t.Cleanup(n.stop)
	return n
}

// overHTTP2 returns the same node at a new listener with TLS.
func (n *testNode) overHTTP2() *testNode {
	lender := httptest.NewUnstartedServer(nil) // of a certificate, and of a client that trusts it
	lender.EnableHTTP2 = true
	lender.StartTLS()
	lender.Close()
	client := lender.Client()
	client.Timeout, client.Transport.(*http.Transport).DisableCompression = patience, true
	ctx := n.t.Context()
	l, err := n.Listen(ctx, Client, "127.0.0.1:0")
	check(n.t, err)
	go func() { _ = n.Serve(ctx, l, ServeOptions{TLS: &tls.Config{Certificates: lender.TLS.Certificates}}) }()
	return &testNode{Node: n.Node, t: n.t, url: "https://" + l.Addr().String(), client: client}
}

func (n *testNode) advance(d time.Duration) { n.skew.Add(int64(d)) }

func (n *testNode) dial() net.Conn {
	c, err := net.Dial("tcp", strings.TrimPrefix(n.url, "http://"))
	check(n.t, err)
	check(n.t, c.SetDeadline(time.Now().Add(patience)))
	n.t.Cleanup(func() { c.Close() })
	return c
}

// open returns a response as soon as its header has come.
func (n *testNode) open(method, path string, fields ...string) *http.Response {
	n.t.Helper()
	r, err := http.NewRequest(method, n.url+path, nil)
	check(n.t, err)
	setFields(r.Header, fields)
	r.Host = r.Header.Get("Host")
	response, err := n.client.Do(r)
	if err != nil {
		n.t.Errorf("%s %s: %v", method, path, err)
		return &http.Response{Body: http.NoBody}
	}
	return response
}

type result struct {
	*http.Response
	t    testing.TB
	body []byte
	err  error
}

func finish(t testing.TB, r *http.Response) result {
	defer r.Body.Close()
	body, err := io.ReadAll(r.Body)
	return result{r, t, body, err}
}

func (n *testNode) do(method, path string, fields ...string) result {
	n.t.Helper()
	return finish(n.t, n.open(method, path, fields...))
}

func (n *testNode) fetchPath(path string, fields ...string) result {
	n.t.Helper()
	return n.do(http.MethodGet, path, fields...)
}

// is checks the status and the whole body.
func (r result) is(status int, body []byte) result {
	r.t.Helper()
	if r.err != nil || r.StatusCode != status || !bytes.Equal(r.body, body) {
		r.t.Errorf("got %d with %d bytes %.40q (error %v, %s), want %d with %d bytes %.40q",
			r.StatusCode, len(r.body), r.body, r.err, r.Header.Get("Cache-Status"), status, len(body), body)
	}
	return r
}

// via checks for a text in Cache-Status.
func (r result) via(text string) result {
	r.t.Helper()
	if got := r.Header.Get("Cache-Status"); !strings.Contains(got, text) {
		r.t.Errorf("Cache-Status = %q, want %q in it", got, text)
	}
	return r
}

// gated sends the first bytes of a body, and the rest once the gate is closed.
func gated(body []byte, first int, gate <-chan struct{}, fields ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		setFields(w.Header(), fields)
		_, _ = w.Write(body[:first])
		w.(http.Flusher).Flush()
		select {
		case <-gate:
			_, _ = w.Write(body[first:])
		case <-r.Context().Done():
		}
	}
}

// cutWriter breaks its connection after some bytes of the body.
type cutWriter struct {
	http.ResponseWriter
	left int
	then func()
}

func (w *cutWriter) Write(p []byte) (int, error) {
	if len(p) < w.left {
		w.left -= len(p)
		return w.ResponseWriter.Write(p)
	}
	_, _ = w.ResponseWriter.Write(p[:w.left])
	_ = http.NewResponseController(w.ResponseWriter).Flush()
	if w.then != nil {
		w.then()
	}
	panic(http.ErrAbortHandler)
}
