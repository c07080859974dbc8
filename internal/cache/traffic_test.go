package cache

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"huecache/internal/cache/observe"
	"huecache/internal/inputs/input"
	"huecache/internal/inputs/logformat"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/testenv"
)

// awaitVolume waits, since a request counts by host only once it has ended.
func awaitVolume(n *testNode, host string, want nodeinfo.Volume) {
	n.t.Helper()
	testenv.EventuallyNil(n.t, func() error {
		if diff := cmp.Diff(want, n.Traffic().Hosts[host]); diff != "" {
			return fmt.Errorf("the traffic of %s (-want +got):\n%s", host, diff)
		}
		return nil
	})
}

func TestHitsOfEverySizeCountByHost(t *testing.T) {
	for _, size := range []int64{100, 100_000, 5_000_000} {
		body := content(1, int(size))
		origin := newOrigin(t, static(body, forAnHour, tagged))
		n := newNode(t, origin.URL, Config{})
		n.fetchPath("/a").is(200, body)
		testenv.Eventually(t, "the object is stored", func() bool { return n.Holds(origin.URL + "/a") })
		n.fetchPath("/a").is(200, body)
		n.fetchPath("/a", "Range: bytes=0-9").is(206, body[:10])
		n.overHTTP2().fetchPath("/a").is(200, body)
		awaitVolume(n, authority(origin.URL),
			nodeinfo.Volume{Requests: 4, Hits: 3, ClientBytes: 3*size + 10, OriginBytes: size})
	}
}

func TestUncachedBytesHaveTheirReason(t *testing.T) {
	body := content(1, 1000)
	origin := newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", strings.TrimPrefix(r.URL.Path, "/"))
		_, _ = w.Write(body)
	})
	n := newNode(t, origin.URL, Config{})
	n.fetchPath("/private").is(200, body)
	n.fetchPath("/private").is(200, body)
	n.fetchPath("/no-store").is(200, body)
	n.do("POST", "/max-age=5").is(200, body)
	n.fetchPath("/max-age=600").is(200, body)
	testenv.Eventually(t, "the object is stored", func() bool { return n.Holds(origin.URL + "/max-age=600") })
	n.advance(time.Hour)
	n.fetchPath("/max-age=600").is(200, body)
	awaitVolume(n, authority(origin.URL), nodeinfo.Volume{
		Requests: 6, ClientBytes: 6000, OriginBytes: 6000,
		Uncached: map[string]int64{"private": 2000, "no-store": 1000, "method": 1000, "expired": 1000},
	})
}

func TestTheNodesOwnErrorIsNoSaving(t *testing.T) {
	origin := newOrigin(t, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	n := newNode(t, origin.URL, Config{})
	n.fetchPath("/a").is(502, []byte("502 Bad Gateway: the origin cannot be reached\n"))
	awaitVolume(n, nodeinfo.Other, nodeinfo.Volume{Requests: 1})
	equal(t, "bytes to clients", n.Stats().ClientBytes, 0)
}

func TestTunnelsCountAsUncached(t *testing.T) {
	w := newRuledNetwork(t, Config{}, rulesHead+tunnelRule+"}", echoURI)
	body, n := content(1, 30000), w.nodes[1]
	secure := newSecureOrigin(t, w, body)
	proxy := http.ProxyURL(&url.URL{Scheme: "http", Host: authority(n.url)})
	for addr, transport := range map[string]*http.Transport{
		authority(n.url): {TLSClientConfig: secure, Proxy: proxy}, n.listenForTunnels(): {TLSClientConfig: secure},
	} {
		r, err := getAt(t, addr, transport, "https://example.com/")
		check(t, err)
		r.is(200, body)
	}
	testenv.EventuallyNil(t, func() error {
		traffic := n.Traffic()
		v := traffic.Hosts["example.com"]
		if v.Requests != 2 || v.ClientBytes < 60000 || v.Saved() != 0 || v.Uncached["tunnel"] != v.ClientBytes ||
			!cmp.Equal(v, traffic.Rules["t"]) {
			return fmt.Errorf("traffic: %+v", traffic)
		}
		return nil
	})
}

func TestTheLogNamesThePeerAndTheSimulatorReadsIt(t *testing.T) {
	for format, want := range map[observe.LogFormat]string{
		observe.Combined: `200 1000 "-" "Go-http-client/1.1"\n$`,
		observe.Extended: `" source=parent peer="[^"-]+" seconds=[\d.]+ upstream_seconds=[\d.]*[1-9]\d* cut=-\n$`,
		observe.JSON:     `"source":"parent",.*"peer":"[^"]+","upstream_seconds":[\d.e-]+}\n$`,
	} {
		path := filepath.Join(t.TempDir(), "access.log")
		log, err := observe.OpenLog(path)
		check(t, err)
		body := content(1, 1000)
		origin := newOrigin(t, static(body, forAnHour, tagged))
		parent := newNode(t, origin.URL, Config{Name: "parent"})
		parent.fetchPath("/a").is(200, body)
		testenv.Eventually(t, "the object is stored", func() bool { return parent.Holds(origin.URL + "/a") })
		n := newNode(t, origin.URL, Config{Parent: parent.peerAddr, AccessLog: log, LogFormat: format})
		n.fetchPath("/a").is(200, body)
		var text []byte
		testenv.Eventually(t, "the line is written", func() bool {
			text, _ = os.ReadFile(path)
			return strings.HasSuffix(string(text), "\n")
		})
		if !regexp.MustCompile(want).Match(text) {
			t.Errorf("%s: %s", format, text)
		}

		file, err := input.Open(path, input.Options{})
		check(t, err)
		reader, err := logformat.NewReader(file, logformat.Options{})
		check(t, err)
		entry, err := reader.Next()
		check(t, err)
		equal(t, "the entry", fmt.Sprintf("%s %s%s %d", entry.Client, entry.Host, entry.Target, entry.Size),
			"127.0.0.1 "+origin.URL+"/a 1000")
		file.Close()
	}
}

func TestATimedFetchEndsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	release := make(chan struct{})
	defer close(release)
	origin := newOrigin(t, func(http.ResponseWriter, *http.Request) {
		cancel()
		<-release
	})
	f := newNode(t, origin.URL, Config{}).Fetch(ctx, origin.URL+"/slow")
	if f.Status != 0 || !strings.Contains(f.Problem, "stopped waiting") ||
		!slices.ContainsFunc(f.Steps, func(s nodeinfo.Step) bool { return s.Kind == nodeinfo.UnfinishedStep }) {
		t.Errorf("got %+v", f)
	}
}

func TestATimedFetchTellsOfTrouble(t *testing.T) {
	body := content(1, 100_000)
	origin := newOrigin(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "private")
		if r.URL.Path == "/cut" {
			w.Header().Set("Content-Length", "200000")
			_, _ = w.Write(body)
			http.NewResponseController(w).Flush()
		}
		panic(http.ErrAbortHandler)
	})
	n := newNode(t, origin.URL, Config{})
	if f := n.Fetch(t.Context(), origin.URL+"/cut"); f.Status != 200 || f.Problem != "its source broke off" {
		t.Errorf("a cut body: %+v", f)
	}
	f := n.Fetch(t.Context(), origin.URL+"/silent")
	if f.Status != 502 || f.Source != "error" || f.Steps[0].Kind != nodeinfo.OriginStep || f.Steps[0].Result == "" {
		t.Errorf("no response: %+v", f)
	}
}
