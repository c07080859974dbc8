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
	"syscall"
	"testing"
	"time"

	"huecache/internal/control/status"
	"huecache/internal/lab/labtest"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/testenv"
)

const (
	privateOrigin     = "http://127.0.0.1:9001"
	controllerMetrics = "127.0.0.1:9100"
)

// observedNetwork is a controller and two caches without switches, as real processes with certificates.
// rigOrigin's responses may be cached, and privateOrigin's may not.
type observedNetwork struct {
	*cacheRig
	controller *exec.Cmd
	caches     [2]*exec.Cmd
}

func observedCacheName(i int) string    { return []string{"east", "west"}[i] }
func observedCacheURL(i int) string     { return fmt.Sprintf("http://127.0.1.%d:8080", i+1) }
func observedCacheMetrics(i int) string { return fmt.Sprintf("127.0.1.%d:9100", i+1) }

func startObservedNetwork(t *testing.T) *observedNetwork {
	n := &observedNetwork{cacheRig: newCacheRig(t)}
	n.serveOrigin()
	private := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "private")
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(rigBody(r.URL.Path)))
	})}
	listener := labtest.Must(n.host.Listen("tcp", strings.TrimPrefix(privateOrigin, "http://")))
	go func() { _ = private.Serve(listener) }()
	t.Cleanup(func() { private.Close() })

	n.output(n.command("certs", "--dir", ".", "--node", "east", "--node", "west"))
	n.writeFile("rules.yaml", fmt.Sprintf("version: 1\nrules:\n- {name: video, origins: [%q]}\n", rigOrigin))
	n.writeFile("controller.yaml", `
cert: controller-main.pem
rules: rules.yaml
nodes: [{name: east, id: 1, egress: true}, {name: west, id: 2, egress: true}]
links: [{a: east, b: west, delay_ms: 1}]
`)
	n.startController()
	for i := range n.caches {
		n.startMember(i)
	}
	n.awaitStatus(isHealthy)
	return n
}

func (n *observedNetwork) command(args ...string) *exec.Cmd {
	cmd := exec.Command("huecache", args...)
	cmd.Dir = n.lab.Dir
	return cmd
}

func (n *observedNetwork) writeFile(name, text string) string {
	path := filepath.Join(n.lab.Dir, name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		n.t.Fatal(err)
	}
	return path
}

func (n *observedNetwork) startController() {
	n.controller = n.start("127.0.0.1:9560",
		n.command("controller", "--config", "controller.yaml", "--metrics", controllerMetrics))
}

func (n *observedNetwork) startMember(i int) {
	name, address := observedCacheName(i), strings.TrimPrefix(observedCacheURL(i), "http://")
	n.caches[i] = n.start(observedCacheMetrics(i), n.command("cache", "--cert", "cache-"+name+".pem",
		"--listen", address, "--peer-listen", strings.Replace(address, "8080", "8081", 1),
		"--metrics", observedCacheMetrics(i), "--controller", "127.0.0.1", "--dir", name, "--capacity", "100MB",
		"--origin", "video.test="+rigOrigin, "--origin", "shop.test="+privateOrigin))
}

// request asks a cache for the object at /SIZE/NAME of video.test or shop.test.
func (n *observedNetwork) request(cache int, host, path string) {
	n.t.Helper()
	request := labtest.Must(http.NewRequest(http.MethodGet, observedCacheURL(cache)+path, nil))
	request.Host = host
	response := labtest.Must(n.client.Do(request))
	defer response.Body.Close()
	if body := labtest.Must(io.ReadAll(response.Body)); !bytes.Equal(body, rigBody(path)) {
		n.t.Fatalf("%s%s: status %d with a wrong body", host, path, response.StatusCode)
	}
}

func isHealthy(s *status.Status) error {
	if !s.Healthy || len(s.Paths) != 2 {
		return fmt.Errorf("there are %d paths, and these problems: %q", len(s.Paths), s.ProblemList)
	}
	return nil
}

func (n *observedNetwork) awaitStatus(check func(*status.Status) error) {
	n.t.Helper()
	testenv.EventuallyNil(n.t, func() error {
		var out bytes.Buffer
		cmd := n.command("status", "--cert", "admin-main.pem", "--json")
		cmd.Stdout = &out
		if err := n.host.Run(cmd); err != nil {
			return err
		}
		var s status.Status
		if err := json.Unmarshal(out.Bytes(), &s); err != nil {
			return err
		}
		return check(&s)
	})
}

func TestSavingsOutlastRestarts(t *testing.T) {
	t.Parallel()
	n := startObservedNetwork(t)
	// One object of 1,000 bytes is asked for many times, and a private one of 500 bytes once.
	expect := func(times int64) {
		t.Helper()
		n.awaitStatus(func(s *status.Status) error {
			got := fmt.Sprint(s.Totals.ClientBytes, s.Totals.OriginBytes, s.Day.TransitSavedBytes)
			for _, row := range slices.Concat(s.Day.Hosts, s.Day.Rules) {
				got += fmt.Sprintf(", %s saves %d", row.Name, row.TransitSavedBytes)
			}
			for _, host := range s.Day.Uncached {
				got += fmt.Sprintf(", %s has %d %s", host.Host, host.Bytes, host.Reasons[0].Reason)
			}
			want := fmt.Sprintf("%d 1500 %[2]d, 127.0.0.1:9000 saves %[2]d, 127.0.0.1:9001 saves 0, "+
				"video saves %[2]d, (none) saves 0, 127.0.0.1:9001 has 500 private", 1000*times+500, 1000*(times-1))
			if got != want {
				return fmt.Errorf("got  %s\nwant %s", got, want)
			}
			return isHealthy(s)
		})
	}
	n.request(0, "shop.test", "/500/basket")
	for range 3 {
		n.request(0, "video.test", "/1000/film")
	}
	expect(3)

	n.request(0, "video.test", "/1000/film") // only the cache's last report tells of it by host
	succeed(t, n.stop(n.caches[0], syscall.SIGTERM))
	n.startMember(0)
	expect(4)
	n.request(0, "video.test", "/1000/film")
	expect(5)

	succeed(t, n.stop(n.controller, syscall.SIGTERM))
	n.request(0, "video.test", "/1000/film")
	n.startController()
	expect(6)

	n.request(0, "video.test", "/1000/film")
	expect(7)
	_ = n.stop(n.controller, syscall.SIGKILL) // its error names the signal
	n.startController()
	expect(7)
}

func TestExplainFetchesAndTimesAURL(t *testing.T) {
	t.Parallel()
	n := startObservedNetwork(t)
	explain := func(url, from string, more ...string) []byte {
		args := append([]string{"explain", url, "--from", from, "--fetch", "--cert", "admin-main.pem"}, more...)
		return n.output(n.command(args...))
	}
	fetch := func(url, from string) (f *nodeinfo.Fetched, steps string) {
		var e status.Explanation
		succeed(t, json.Unmarshal(explain(url, from, "--json"), &e))
		for _, step := range e.Fetched.Steps {
			steps += fmt.Sprintf("[%s %s %s]", step.Kind, step.Server, step.Result)
		}
		return e.Fetched, steps
	}
	f, steps := fetch(rigOrigin+"/5000/first", "east")
	if f.Status != 200 || f.Source != "origin" || f.Bytes != 5000 || f.Problem != "" ||
		!strings.Contains(steps, "[origin 127.0.0.1:9000 200][connect 127.0.0.1:9000 ]") {
		t.Errorf("a miss: %+v", f)
	}
	if f, steps := fetch(rigOrigin+"/5000/first", "east"); f.Source != "local" || steps != "" {
		t.Errorf("a hit: %+v", f)
	}
	objects := 0
	testenv.EventuallyNil(t, func() error { // on a busy machine a lookup may time out
		objects++
		path := fmt.Sprint("/5000/", objects)
		n.request(0, "video.test", path)
		f, steps := fetch(rigOrigin+path, "west")
		if f.Source != "remote" || f.Peer != "east" || !strings.Contains(steps, "[peer east 200]") {
			return fmt.Errorf("a remote hit: %+v", f)
		}
		return nil
	})
	for url, want := range map[string]string{
		privateOrigin + "/5000/basket": "ask the origin 127.0.0.1:9001: 200",
		"http://127.0.0.1:9002/other":  "east got no response: no origin and no rule",
	} {
		if text := explain(url, "east"); !bytes.Contains(text, []byte(want)) {
			t.Errorf("%q is missing from\n%s", want, text)
		}
	}
}
