//go:build unix

package direct

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache"
	"huecache/internal/testenv"
)

// playerPage runs a script's promise, and posts how that went. A script has the entry points, and
// two functions that start a player and resolve once its video has passed a test.
const playerPage = `<script src="/hls.js"></script><script src="/dash.js"></script><body><script>
const entries = %q.split(" ");
const play = (url, done, start) => new Promise((resolve, reject) => {
	const video = document.body.appendChild(document.createElement("video"));
	video.muted = video.autoplay = true;
	const player = start(video, why => reject(url + ": " + why));
	const timer = setInterval(() => {
		if (done(video, player)) { clearInterval(timer); player.destroy(); resolve() }
	}, 50);
});
const playHLS = (url, done, config) => play(url, done, (video, fail) => {
	const player = new Hls({cmcd: {}, xhrSetup: request => { request.withCredentials = true }, ...config});
	player.parts = [0, 0];
	player.on(Hls.Events.FRAG_LOADED, (_, e) => e.part && player.parts[e.frag.level]++);
	player.on(Hls.Events.ERROR, (_, e) => (e.fatal || /Parsing|LoadError/.test(e.details)) && fail(e.error));
	player.loadSource(url);
	player.attachMedia(video);
	return player;
});
const playDASH = (url, done) => play(url, done, (video, fail) => {
	const player = dashjs.MediaPlayer().create();
	player.updateSettings({streaming: {cmcd: {enabled: true}}});
	player.on("error", e => fail(e.error.message));
	player.initialize(video, url, true);
	return player;
});
(%s).then(() => "played", String).then(body => fetch("/outcome", {method: "POST", body}));
</script>`

// site is a page whose video comes from two cooperating nodes, the second over TLS and HTTP/2. Its
// origin allows that page alone to read. The browser takes every name for this machine.
type site struct {
	page    *httptest.Server
	entries []string
	key     string       // the hash of the second node's
	named   atomic.Int64 // requests under content names
}

func newSite(t *testing.T, media http.Handler) *site {
	s := &site{page: httptest.NewUnstartedServer(nil)}
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=600")
		w.Header().Set("Vary", "Origin")
		if r.Header.Get("Origin") == s.url() {
			w.Header().Set("Access-Control-Allow-Origin", s.url())
			w.Header().Set("Access-Control-Allow-Credentials", "true")
		}
		media.ServeHTTP(w, r)
	}))
	t.Cleanup(origin.Close)
	certified := httptest.NewTLSServer(nil)
	certified.Close()
	sum := sha256.Sum256(certified.Certificate().RawSubjectPublicKeyInfo)
	s.key = base64.StdEncoding.EncodeToString(sum[:])

	origins, peers := []cache.Origin{{URL: origin.URL}}, []net.Listener{listen(t), listen(t)}
	for i, scheme := range []string{"http", "https"} {
		node := newNode(t, origins, func(addr string) string { // the first node has all content
			c, _ := address.DefaultSite.Split(netip.MustParseAddrPort(addr).Addr())
			return peers[max(c.Node, 1)-1].Addr().String()
		})
		handler := NewHandler(zone, node)
		direct, entry := cache.ServeOptions{Role: cache.Direct}, listen(t)
		direct.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if strings.Contains(r.Host, string(zone)) {
				s.named.Add(1)
			}
			handler.ServeHTTP(w, r)
		})
		if scheme == "https" {
			direct.TLS = certified.TLS
		}
		serve(t, func(ctx context.Context) error { return node.Serve(ctx, entry, direct) })
		serve(t, func(ctx context.Context) error {
			return node.Serve(ctx, peers[i], cache.ServeOptions{Role: cache.Peer})
		})
		check(t, node.Assign(cache.Assignment{Site: address.DefaultSite, Node: address.Node(i + 1), PeerPort: 8081}))
		s.entries = append(s.entries, fmt.Sprintf("%s://video.site.example:%d", scheme, port(entry)))
	}
	return s
}

func (s *site) url() string { return fmt.Sprint("http://www.site.example:", port(s.page.Listener)) }

func port(l net.Listener) int { return l.Addr().(*net.TCPAddr).Port }

func listen(t *testing.T) net.Listener {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	return l
}

func serve(t *testing.T, run func(context.Context) error) {
	var running sync.WaitGroup
	running.Go(func() {
		if err := run(t.Context()); err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(running.Wait)
}

// play runs a script of playerPage in Chromium.
func (s *site) play(t *testing.T, script string) {
	scripts := map[string]string{
		"/hls.js":  testenv.NPMFile(t, "hls.js@1.7.5", "dist/hls.min.js"),
		"/dash.js": testenv.NPMFile(t, "dashjs@5.3.0", "dist/modern/umd/dash.all.min.js"),
	}
	outcome := make(chan string, 1)
	s.page.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case scripts[r.URL.Path] != "":
			http.ServeFile(w, r, scripts[r.URL.Path])
		case r.Method == http.MethodPost:
			body, _ := io.ReadAll(r.Body)
			outcome <- string(body)
		default:
			w.Header().Set("Set-Cookie", "viewer=1; Domain=site.example; Path=/keys")
			w.Header().Set("Content-Type", "text/html; charset=utf-8")
			fmt.Fprintf(w, playerPage, strings.Join(s.entries, " "), script)
		}
	})
	s.page.Start()
	defer s.page.Close()

	flags := strings.Fields("--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking " +
		"--disable-component-update --disable-sync --no-proxy-server --autoplay-policy=no-user-gesture-required")
	if os.Geteuid() == 0 {
		flags = append(flags, "--no-sandbox")
	}
	profile, err := os.MkdirTemp("", "huecache-browser") // t.TempDir fails if a dying child still writes there
	check(t, err)
	defer os.RemoveAll(profile)
	run := exec.Command(testenv.Program(t, "chromium"), append(flags, "--user-data-dir="+profile,
		"--ignore-certificate-errors-spki-list="+s.key,
		"--host-resolver-rules=MAP *.example 127.0.0.1, MAP *.example.net 127.0.0.1, MAP * ~NOTFOUND", s.url())...)
	run.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	check(t, run.Start())
	defer func() {
		_ = syscall.Kill(-run.Process.Pid, syscall.SIGKILL)
		_ = run.Wait()
	}()
	select {
	case got := <-outcome:
		if got != "played" || s.named.Load() < 6 {
			t.Errorf("%s, with %d requests under content names", got, s.named.Load())
		}
	case <-time.After(3 * time.Minute):
		t.Error("the players did not finish")
	}
}

// encode runs ffmpeg on a test picture of ten frames a second.
func encode(t *testing.T, dir string, seconds int, output string) []byte {
	cmd := exec.Command(testenv.Program(t, "ffmpeg"), strings.Fields(fmt.Sprintf("-v error -f lavfi "+
		"-i testsrc=duration=%d:size=64x64:rate=10 -pix_fmt yuv420p -c:v libx264 -preset ultrafast -level 3.0 "+
		"-b:v 50k %s", seconds, output))...)
	cmd.Dir, cmd.Stderr = dir, t.Output()
	out, err := cmd.Output()
	check(t, err)
	return out
}

func TestPlayersOfASiteThatNamesItsOrigins(t *testing.T) {
	media := t.TempDir()
	check(t, os.Mkdir(filepath.Join(media, "keys"), 0o700))
	check(t, os.WriteFile(filepath.Join(media, "keys", "1"), []byte("0123456789abcdef"), 0o600))
	check(t, os.WriteFile(filepath.Join(media, "key.info"), []byte("keys/1\nkeys/1\n"), 0o600))
	encode(t, media, 2, "-g 10 -f dash -seg_duration 1 -hls_playlist 1 main.mpd")
	encode(t, media, 2, "-g 10 -f hls -hls_time 1 -hls_playlist_type vod -hls_key_info_file key.info locked.m3u8")
	newSite(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasPrefix(r.URL.Path, "/keys/") && r.Header.Get("Cookie") != "viewer=1" {
			http.Error(w, "log in", http.StatusForbidden)
			return
		}
		http.FileServer(http.Dir(media)).ServeHTTP(w, r)
	})).play(t, `Promise.all([
		playHLS(entries[0] + "/locked.m3u8", video => video.ended),
		...entries.map(entry => playHLS(entry + "/master.m3u8", video => video.ended)),
		...entries.map(entry => playDASH(entry + "/main.mpd", video => video.ended)),
	])`)
}
