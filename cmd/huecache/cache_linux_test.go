package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
	"huecache/internal/measure/rig"
	"huecache/internal/testenv"
)

const (
	rigOrigin = "http://127.0.0.1:9000"
	rigCache  = "http://127.0.0.1:8080"
)

// cacheRig runs real programs in a namespace that has only a loopback.
type cacheRig struct {
	t      testing.TB
	lab    *lab.Lab
	host   *lab.Host
	client *http.Client
	// served is the origin that serveOrigin starts, and checker is client with a check of every body.
	served  *rig.Origin
	checker *rig.Client
}

func newCacheRig(t testing.TB) *cacheRig {
	r := &cacheRig{t: t, lab: labtest.New(t), served: new(rig.Origin)}
	r.host = labtest.Must(r.lab.Host("cache"))
	r.checker = rig.NewClient(r.served, r.host.DialContext)
	r.client = r.checker.HTTP
	return r
}

// rigBody is the object at /SIZE/NAME.
func rigBody(path string) []byte { return labtest.Must(io.ReadAll(rig.ObjectAt(path).Body(0))) }

func (r *cacheRig) serveOrigin() {
	r.t.Helper()
	network := rig.Network{Lab: r.lab}
	if err := network.Serve(r.host, strings.TrimPrefix(rigOrigin, "http://"), r.served); err != nil {
		r.t.Fatal(err)
	}
}

// start runs a server, and waits until it listens at a URL.
func (r *cacheRig) start(url string, cmd *exec.Cmd) *exec.Cmd {
	r.t.Helper()
	output := labtest.Must(os.CreateTemp(r.lab.Dir, "output"))
	defer output.Close()
	cmd.Stdout, cmd.Stderr = output, output
	if err := r.host.Start(cmd); err != nil {
		r.t.Fatal(err)
	}
	testenv.EventuallyNil(r.t, func() error {
		conn, err := r.host.DialContext(r.t.Context(), "tcp", strings.TrimPrefix(url, "http://"))
		if err != nil {
			return fmt.Errorf("%s does not listen:\n%s", cmd, labtest.Must(os.ReadFile(output.Name())))
		}
		return conn.Close()
	})
	return cmd
}

func (r *cacheRig) cacheArgs(args ...string) []string {
	return append([]string{"cache", "--origin", rigOrigin, "--dir", filepath.Join(r.lab.Dir, "store")}, args...)
}

func (r *cacheRig) startCache(args ...string) *exec.Cmd {
	return r.start(rigCache, exec.Command("huecache", r.cacheArgs(args...)...))
}

func (r *cacheRig) output(cmd *exec.Cmd) []byte {
	r.t.Helper()
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := r.host.Run(cmd); err != nil {
		r.t.Fatalf("%s: %v\n%s", cmd, err, &stderr)
	}
	return stdout.Bytes()
}

// get fails the test on a wrong byte or status, and returns an error for a missing byte.
func (r *cacheRig) get(server, path string) (hit bool, err error) {
	result := r.checker.Get(r.t.Context(), server, path)
	if result.Corrupt || result.Status != 0 && result.Status != http.StatusOK {
		r.t.Errorf("%s: %v", path, result.Err)
	}
	return strings.Contains(result.CacheStatus, "; hit"), result.Err
}

func (r *cacheRig) stop(cmd *exec.Cmd, signal syscall.Signal) error {
	defer r.client.CloseIdleConnections()
	_ = cmd.Process.Signal(signal)
	return cmd.Wait()
}

func TestCacheSurvivesKill(t *testing.T) {
	t.Parallel()
	r := newCacheRig(t)
	r.serveOrigin()
	node := r.startCache("--capacity", "1GB")
	for round := range 4 {
		var clients sync.WaitGroup
		var whole [3][]string
		var cut [3]string
		progress := make(chan struct{}, 1000)
		for i, size := range []int{300000, 1 << 20, 3000000} {
			clients.Go(func() {
				for n := range 100 {
					cut[i] = fmt.Sprintf("/%d/%d-%d", size, round, n)
					if _, err := r.get(rigCache, cut[i]); err != nil {
						break
					}
					whole[i] = append(whole[i], cut[i])
					progress <- struct{}{}
				}
				progress <- struct{}{}
			})
		}
		for range 3 {
			<-progress
		}
		time.Sleep(time.Duration(round) * 3 * time.Millisecond)
		_ = r.stop(node, syscall.SIGKILL)
		clients.Wait()
		node = r.startCache("--capacity", "1GB")
		for i := range whole {
			for _, path := range append(whole[i], cut[i]) {
				if hit, err := r.get(rigCache, path); err != nil || !hit && path != cut[i] {
					t.Errorf("%s after the kill: hit %t, error %v", path, hit, err)
				}
			}
		}
	}
	if err := r.stop(node, syscall.SIGTERM); err != nil {
		t.Errorf("after SIGTERM: %v", err)
	}
}

func TestCacheOnAFullDisk(t *testing.T) {
	t.Parallel()
	r := newCacheRig(t)
	r.serveOrigin()
	script := `mount -t tmpfs -o size=1500k none "$0" && exec huecache cache --origin ` + rigOrigin +
		` --dir "$0" --capacity 1GB --memory 0`
	r.start(rigCache, exec.Command(testenv.Program(t, "unshare"), "--mount", "sh", "-c", script, t.TempDir()))
	for i := range 12 {
		if hit, err := r.get(rigCache, fmt.Sprint("/600000/", i/2)); err != nil || hit != (i%2 == 1) {
			t.Errorf("request %d: hit %t, error %v", i, hit, err)
		}
	}
	if _, err := r.get(rigCache, "/3000000/large"); err != nil {
		t.Error(err)
	}
}

func TestCacheLogFeedsPlanAndPurgeWorks(t *testing.T) {
	t.Parallel()
	for _, format := range []string{"combined", "json"} {
		r := newCacheRig(t)
		r.serveOrigin()
		file := func(name, text string) string {
			path := filepath.Join(r.lab.Dir, name)
			if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
			return path
		}
		log, token := file("access.log", ""), file("token", "\uFEFFsecret\r\n")
		node := r.startCache("--capacity", "10MB", "--name", "a", "--access-log", log, "--log-format", format,
			"--token-file", token)
		for range 3 {
			r.output(exec.Command(testenv.Program(t, "curl"), "-sSf", "--proxy", rigCache, "--noproxy", "", "-A",
				"\" 200 9\t\\\xff", rigOrigin+"/100/a?tag=01"))
		}
		if out := r.output(exec.Command("huecache", "purge", "--json", "--token-file", token, "--prefix",
			"/100/")); !bytes.Contains(out, []byte(`"purged": 1`)) {
			t.Errorf("purge printed %s", out)
		}
		if hit, err := r.get(rigCache, "/100/a"); hit || err != nil {
			t.Errorf("after the purge: hit %t, error %v", hit, err)
		}
		if err := r.stop(node, syscall.SIGTERM); err != nil {
			t.Fatal(err)
		}
		text := string(labtest.Must(os.ReadFile(log)))
		if strings.Count(text, "\n") != 5 || strings.ContainsAny(text, "\t") || strings.Contains(text, "\xff") ||
			strings.Contains(text, "secret") {
			t.Errorf("the log is:\n%s", text)
		}
		var plan struct{ Placement map[string][]string }
		out := r.output(exec.Command("huecache", "plan", "--json", "--topology",
			file("net.csv", "a,b,delay_ms\na,b,1\n"), "--trace", log, "--capacity", "1kB"))
		if err := json.Unmarshal(out, &plan); err != nil || len(plan.Placement) != 1 ||
			plan.Placement[rigOrigin+"/100/a"] == nil {
			t.Errorf("plan of the %s log: %v, %s", format, err, out)
		}
	}
}

// TestCacheConformance runs a checkout of http-tests/cache-tests, whose server
// listens on every interface of the namespace.
func TestCacheConformance(t *testing.T) {
	t.Parallel()
	suite := os.Getenv("HUECACHE_CACHE_TESTS")
	if suite == "" {
		suite = "/usr/local/share/cache-tests"
	}
	if _, err := os.Stat(suite); err != nil {
		testenv.Skip(t, "no checkout of http-tests/cache-tests is at "+suite+
			"; HUECACHE_CACHE_TESTS names another place")
	}
	r, node := newCacheRig(t), testenv.Program(t, "node")
	server := exec.Command(node, filepath.Join(suite, "test-engine", "server", "server.mjs"))
	server.Env = append(os.Environ(), "npm_config_protocol=http", "npm_config_port=9000",
		"npm_config_pidfile="+filepath.Join(r.lab.Dir, "pid"))
	r.start(rigOrigin, server)
	r.startCache("--capacity", "100MB")
	var kinds map[string]struct {
		Passed, Total int
		Failures      []string
	}
	results := r.output(exec.Command(node, "--no-warnings", "testdata/conformance.mjs", suite, rigCache))
	if err := json.Unmarshal(results, &kinds); err != nil {
		t.Fatal(err)
	}
	// These must fail: to pass, the node would repeat a cookie, or store a body whose end it cannot know.
	for _, name := range []string{"Set-Cookie", "Set-Cookie2", "Transfer-Encoding"} {
		failed := func(failure string) bool { return strings.HasPrefix(failure, "headers-store-"+name+":") }
		if !slices.ContainsFunc(kinds["required"].Failures, failed) {
			t.Errorf("headers-store-%s passes, which is unsafe", name)
		}
	}
	for kind, least := range map[string]int{"required": 157, "optimal": 96} {
		k := kinds[kind]
		t.Logf("%s: %d of %d\n%s", kind, k.Passed, k.Total, strings.Join(k.Failures, "\n"))
		if k.Passed < least {
			t.Errorf("fewer than %d %s tests pass", least, kind)
		}
	}
}
