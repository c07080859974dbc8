package cache

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"huecache/internal/cache/observe"
	"huecache/internal/testenv"
)

// slowDialer makes connections that hold little, as those over a real link do.
var slowDialer = net.Dialer{Control: func(_, _ string, c syscall.RawConn) error {
	return c.Control(func(fd uintptr) {
		_ = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVBUF, 16<<10)
		_ = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_MAXSEG, 1440)
	})
}}

// slowClients returns the node for a client of each protocol that takes only what it reads.
func (n *testNode) slowClients() map[string]*testNode {
	secure := n.overHTTP2()
	trust := secure.client.Transport.(*http.Transport).TLSClientConfig.RootCAs
	client := func(url string, http2 bool) *testNode {
		transport := &http.Transport{
			DialContext: slowDialer.DialContext, DisableCompression: true, ForceAttemptHTTP2: http2,
			TLSClientConfig: &tls.Config{RootCAs: trust}, HTTP2: &http.HTTP2Config{MaxReceiveBufferPerStream: 32 << 10},
		}
		n.t.Cleanup(transport.CloseIdleConnections)
		return &testNode{Node: n.Node, t: n.t, url: url, client: &http.Client{Transport: transport, Timeout: patience}}
	}
	return map[string]*testNode{
		"plain": client(n.url, false), "TLS": client(secure.url, false), "HTTP/2": client(secure.url, true),
	}
}

func totalCuts(n *testNode) (cuts int64) {
	for _, cause := range []observe.Cause{
		observe.UpstreamFailed, observe.ObjectChanged, observe.SlowClient, observe.Stopped,
	} {
		cuts += n.Meter().Cuts(cause)
	}
	return cuts
}

func TestAResponseOutlivesItsStoredCopy(t *testing.T) {
	mishaps := map[string]func(n *testNode){
		"eviction": func(n *testNode) {
			for i := range 12 {
				n.fetchPath(fmt.Sprint("/other/", i))
			}
		},
		"a failing disk": func(n *testNode) {
			data, err := os.OpenFile(filepath.Join(n.config.Dir, "stripe-0.data"), os.O_RDWR, 0)
			check(t, err)
			defer data.Close()
			check(t, data.Truncate(0)) // the sockets keep the pages that they have
		},
	}
	for name, mishap := range mishaps {
		for _, size := range []int{chunkSize, 2*chunkSize + 5} {
			for _, validator := range []string{tagged, "Other: none"} {
				t.Run(fmt.Sprint(name, ", ", size, ", ", validator), func(t *testing.T) {
					body := noise()[:size]
					origin := newOrigin(t, static(body, forAnHour, validator))
					n := newNode(t, origin.URL, Config{Capacity: 8 * chunkSize})
					n.fetchPath("/")
					var whole, parts []*http.Response
					for _, client := range n.slowClients() {
						whole = append(whole, client.open("GET", "/"), client.open("GET", "/", "If-None-Match: \"x\""))
						parts = append(parts, client.open("GET", "/", "Range: bytes=0-9,20-"))
					}
					mishap(n)
					for _, r := range whole {
						finish(t, r).is(200, body).via("hit")
					}
					for _, r := range parts {
						if r := finish(t, r); r.err != nil || !bytes.Contains(r.body, body[20:]) {
							t.Errorf("two ranges over %s: %d bytes, %v", r.Proto, len(r.body), r.err)
						}
					}
					equal(t, "cuts", totalCuts(n), 0)
				})
			}
		}
	}
}

func TestAnEvictedHitNeedsNoOrigin(t *testing.T) {
	var version atomic.Int32
	n := newNode(t, newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		static(content(byte(version.Add(1)), chunkSize), forAnHour)(w, r)
	}).URL, Config{Capacity: 4 * chunkSize})
	var responses []*http.Response
	for _, client := range n.slowClients() {
		responses = append(responses, client.open("GET", "/")) // the first is a miss
		testenv.Eventually(t, "it is stored", func() bool { return n.Stats().Objects == 1 })
	}
	for i := range 6 {
		n.fetchPath(fmt.Sprint("/other/", i))
	}
	for _, r := range responses {
		finish(t, r).is(200, content(1, chunkSize))
	}
}

// syncBuffer is a log that a test reads while the node writes it.
type syncBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *syncBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *syncBuffer) count(text string) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return strings.Count(b.text.String(), text)
}

func TestEveryCutIsCountedAndLoggedWithItsCause(t *testing.T) {
	var version atomic.Int32
	origin := newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/broken" {
			w = &cutWriter{ResponseWriter: w, left: 10_000}
		}
		static(content(byte(version.Add(1)), chunkSize), forAnHour)(w, r)
	})
	start := func(idle time.Duration) (*testNode, func(observe.Cause, int)) {
		log := new(syncBuffer)
		n := newNode(t, origin.URL, Config{IdleTimeout: idle, Logger: slog.New(slog.NewTextHandler(log, nil))})
		n.fetchPath("/")
		return n, func(cause observe.Cause, want int) {
			t.Helper()
			testenv.Eventually(t, fmt.Sprint(want, " cuts are logged as ", cause), func() bool {
				return log.count("cause="+string(cause)) == want
			})
			equal(t, "their count", n.Meter().Cuts(cause), int64(want))
		}
	}

	n, wantCuts := start(0)
	var responses []*http.Response
	for _, client := range n.slowClients() {
		client.open("GET", "/").Body.Close() // a client that leaves is no cut
		client.fetchPath("/broken")
		client.do("POST", "/broken")
		responses = append(responses, client.open("GET", "/"))
	}
	wantCuts(observe.UpstreamFailed, 6)
	check(t, os.Truncate(filepath.Join(n.config.Dir, "stripe-0.data"), 0))
	for _, r := range responses {
		if r := finish(t, r); r.err == nil {
			t.Errorf("%s went on with another version", r.Proto)
		}
	}
	wantCuts(observe.ObjectChanged, 3)
	equal(t, "all cuts", totalCuts(n), 9)

	n, wantCuts = start(2 * time.Second)
	for _, client := range n.slowClients() {
		defer client.open("GET", "/").Body.Close()
	}
	wantCuts(observe.SlowClient, 3)
}

// stoppable returns a listener of the node, and the function that stops it and returns a channel for its end.
func (n *testNode) stoppable() (addr string, stop func() <-chan struct{}) {
	ctx, cancel := context.WithCancel(n.t.Context())
	l, err := n.Listen(ctx, Client, "127.0.0.1:0")
	check(n.t, err)
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		if err := n.Serve(ctx, l, ServeOptions{}); err != nil {
			n.t.Error(err)
		}
	}()
	return l.Addr().String(), func() <-chan struct{} {
		cancel()
		return ended
	}
}

func TestAStopLosesNothingOfAResponseToAClientThatPipelines(t *testing.T) {
	body := content(1, 300_000)
	n := newNode(t, newOrigin(t, static(body, forAnHour)).URL, Config{})
	n.fetchPath("/")
	// The second request goes to net/http, for its length.
	for _, field := range []string{"Other: none", "Content-Length: 0"} {
		request := "GET / HTTP/1.1\r\nHost: a\r\n" + field + "\r\n\r\n"
		addr, stop := n.stoppable()
		c, err := slowDialer.Dial("tcp", addr)
		check(t, err)
		defer c.Close()
		fmt.Fprint(c, request)
		r, err := http.ReadResponse(bufio.NewReader(c), nil)
		check(t, err)
		ended := stop()
		var got bytes.Buffer
		for err == nil {
			fmt.Fprint(c, request)
			time.Sleep(5 * time.Millisecond)
			_, err = io.CopyN(&got, r.Body, 8<<10)
		}
		if !bytes.Equal(got.Bytes(), body) {
			t.Errorf("%q: %d of %d bytes, %v", request, got.Len(), len(body), err)
		}
		c.Close()
		<-ended
	}
}

func TestAStopWaitsForResponsesUntilItsTimeout(t *testing.T) {
	body, gate := content(1, chunkSize), make(chan struct{})
	n := newNode(t, newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/gated" {
			gated(body, 10, gate, forAnHour)(w, r)
		} else {
			static(body, forAnHour)(w, r)
		}
	}).URL, Config{})
	n.handler.StopTimeout = 3 * time.Second
	addr, stop := n.stoppable()
	client := n.slowClients()["plain"]
	client.url = "http://" + addr
	late, stalled := client.open("GET", "/gated"), client.open("GET", "/")
	ended := stop()
	time.Sleep(200 * time.Millisecond)
	close(gate)
	finish(t, late).is(200, body)
	<-ended
	if finish(t, stalled).err == nil {
		t.Error("a client that read nothing has a whole response")
	}
	equal(t, "cuts by the stop", n.Meter().Cuts(observe.Stopped), 1)
}

func TestZsyncUpdatesAFileThroughTheNode(t *testing.T) {
	zsync, zsyncmake := testenv.Program(t, "zsync"), testenv.Program(t, "zsyncmake")
	site, home := t.TempDir(), t.TempDir()
	run := func(dir string, command ...string) {
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		cmd := exec.CommandContext(ctx, command[0], command[1:]...)
		cmd.Dir, cmd.Env = dir, []string{} // no proxy
		if output, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", cmd, err, output)
		}
	}
	image := content(1, 2*chunkSize)
	check(t, os.WriteFile(filepath.Join(home, "old.iso"), image, 0o600))
	for at := 5000; at < len(image); at += 200_000 {
		image[at]++
	}
	check(t, os.WriteFile(filepath.Join(site, "new.iso"), image, 0o600))
	run(site, zsyncmake, "-u", "new.iso", "new.iso")
	n := newNode(t, newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		setFields(w.Header(), []string{forAnHour, tagged})
		http.FileServer(http.Dir(site)).ServeHTTP(w, r)
	}).URL, Config{})
	run(home, zsync, "-q", "-i", "old.iso", n.url+"/new.iso.zsync")
	built, err := os.ReadFile(filepath.Join(home, "new.iso"))
	check(t, err)
	equal(t, "the file is right", bytes.Equal(built, image), true)
}

func TestSlowClientsHoldNoMemoryForStoredBytes(t *testing.T) {
	for _, wrap := range []func(http.ResponseWriter) http.ResponseWriter{
		func(w http.ResponseWriter) http.ResponseWriter { return w },
		func(w http.ResponseWriter) http.ResponseWriter { return lengthless{w} },
	} {
		for _, size := range []int{chunkSize - 1, 2 * chunkSize} {
			body := noise()[:size]
			origin := newOrigin(t, func(w http.ResponseWriter, r *http.Request) { static(body, forAnHour)(wrap(w), r) })
			n := newNode(t, origin.URL, Config{})
			var responses []*http.Response
			for name, client := range n.slowClients() {
				responses = append(responses, client.open("GET", "/"+name))
			}
			wantIdle(t, n)
			for _, r := range responses {
				finish(t, r).is(200, body)
			}
			equal(t, "origin requests", origin.count(), len(responses))
		}
	}
}

func TestSlowClientsOfUnstoredObjectsGiveWayWhenMemoryIsShort(t *testing.T) {
	body := noise()[:3*chunkSize]
	n := newNode(t, newOrigin(t, static(body, forAnHour, tagged)).URL, Config{Threshold: 5})
	const others = DefaultMemory * 6 / 10
	buffered := &n.handler.Fetcher.Buffered
	buffered.Add(others)
	slow := n.slowClients()["plain"].open("GET", "/")
	testenv.Eventually(t, "the chunk is dropped", func() bool {
		return n.Meter().TimesReached(observe.SlowReaders) == 1 && buffered.Load() == others
	})
	finish(t, slow).is(200, body)
}
