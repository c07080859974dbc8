package controlplane

import (
	"context"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"huecache/internal/address"
	"huecache/internal/control/status"
	"huecache/internal/dataplane/steer"
	"huecache/internal/protocol/nodeapi"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/protocol/pki"
	"huecache/internal/testenv"
	"huecache/solver"
)

func (r *rig) explain(i, from int) (e status.Explanation, why string) {
	r.Helper()
	operator := nodeapi.Operator{
		Controllers: []string{controllerAddress}, Security: pki.Config{Insecure: true}, Dial: r.dial,
	}
	r.must(operator.Explain(r.ctx, objectURL(i), nodeName(from), &e))
	return e, strings.Join(e.Why, " ")
}

func TestExplainReadsTheLiveSwitch(t *testing.T) {
	t.Parallel()
	r := newRig(t, 3, 2).start()
	r.seedZipf(20)
	r.place(map[int][]int{1: {3}})
	check := func(i int, stage, node, reason string) {
		t.Helper()
		if e, why := r.explain(i, 1); e.Stage != stage || e.Node != node ||
			!strings.Contains(why, reason) || e.Hash != hashOf(i).String() {
			t.Errorf("got %+v, want %s to %s because %q", e, stage, node, reason)
		}
	}
	check(1, "content", "n3", "2 ms away")
	check(2, "miss", "n1", "nowhere")
	r.switches[1].Memory.Write([]steer.Update{{Op: steer.Modify, Entry: steer.NewContentEntry(hashOf(1), 2).Entry()}})
	check(1, "content", "n2", "sends this hash to n2")

	r.reload(func(c *Config) { c.Relocation.Method = "rule" })
	check(1, "pool", "n3", "proxy names n3")
	r.place(map[int][]int{1: {2}})
	check(1, "pool", "n2", "temporary rule at n3")

	r.reload(func(c *Config) { c.Plan.Strategy, c.Plan.Colors = solver.Color, 3 })
	r.replan()
	check(0, "color", nodeName(int(r.route(1, 0).Node)), "nearest that the tag has")
	if e, _ := r.explain(0, 1); e.Address != address.DefaultSite.Addr(address.Content{
		Mask: r.caches[1].current().Tags[hashOf(0)], Hash: hashOf(0),
	}).String() {
		t.Errorf("%s is not the address that the proxy makes", e.Address)
	}
	r.reload(func(c *Config) { c.Nodes[0].Drain = true })
	check(99, "miss", "n2", "n1 is draining")
}

func TestMetricsAreWellFormed(t *testing.T) {
	t.Parallel()
	r := newRig(t, 2, 2)
	r.startController()
	registry := prometheus.NewRegistry()
	registry.MustRegister(r.Collector())
	r.startNodes()
	r.wait()
	r.place(map[int][]int{1: {2}})
	families, err := registry.Gather()
	r.must(err)
	for _, f := range families {
		if f.GetName() == "huecache_controller_content_entries" &&
			len(f.Metric) == 2 && f.Metric[0].Gauge.GetValue() == 1 {
			return
		}
	}
	t.Errorf("no entry is counted in %v", families)
}

func TestThePageInABrowser(t *testing.T) {
	t.Parallel()
	browser := testenv.Program(t, "chromium")
	const markup = `<img src=x onerror="document.title='ran'">`
	r := newRig(t, 6, 4)
	r.config.Links = append(r.config.Links, Link{A: "n1", B: markup, DelayMS: 2}, Link{A: markup, B: "n5", DelayMS: 2})
	r.config.Plan.Strategy, r.config.Plan.Manual = solver.Color, false
	var err error
	r.options.PageListener, err = net.Listen("tcp", "127.0.0.1:0")
	r.must(err)
	r.config.Page.Listen = r.options.PageListener.Addr().String()
	url := "http://" + r.config.Page.Listen
	r.start().seedZipf(50)
	r.must(r.Seed(r.ctx, []Demand{{"n1", "http://origin.test/?q=" + markup, 5, 1e5}}))
	r.replan()
	r.caches[1].with(func() {
		r.caches[1].stats = nodeinfo.Stats{
			Requests: 8, LocalHits: 4, RemoteHits: 2, OriginFetches: 2, ClientBytes: 1000, OriginBytes: 100,
		}
	})
	r.kill(3)
	r.caches[4].agent.Leave()
	r.until("the nodes have reported", func() bool {
		s := r.Status()
		return s.Totals.Requests == 8 && s.Nodes[2].State == "down" && s.Nodes[3].State == "draining"
	})

	ctx, cancel := context.WithTimeout(context.Background(), 2*patience)
	defer cancel()
	// No name resolves, so the browser can reach nothing but the page.
	args := []string{"--headless", "--disable-gpu", "--no-first-run",
		"--disable-background-networking", "--disable-component-update",
		"--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--user-data-dir=" +
			t.TempDir(), "--dump-dom"}
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox") // Chromium does not start as root without it
	}
	if file := os.Getenv("HUECACHE_SCREENSHOT"); file != "" {
		args = append(args, "--screenshot="+file, "--window-size=1150,1500")
	}
	out, err := exec.CommandContext(ctx, browser, append(args, url)...).Output()
	r.must(err)
	dom := string(out)
	for text, want := range map[string]int{
		"<title>huecache status</title>": 1, "<img": 0,
		"ZgotmplZ": 0, `<circle class="up"`: 4, `<circle class="down"`: 1, `<circle class="draining"`: 1,
		`<circle class="router"`: 1, "<line ": 7, `"figure">75.0%<`: 2, `"figure">90.0%<`: 2,
		"<h2>Not healthy</h2>":                  1,
		"n3 is down: its cache is not attached": 1,
		"http://origin.test/0<":                 1, "no placement saves more": 1, `"figure">in `: 1,
	} {
		if got := strings.Count(dom, text); got != want {
			t.Errorf("%s appears %d times, want %d", text, got, want)
		}
	}

	for _, c := range []struct {
		method, path, host string
		want               int
	}{{"GET", "/status.json", "localhost", 200}, {"POST", "/", "localhost", 405}, {"GET", "/", "other.example", 421}} {
		request, err := http.NewRequest(c.method, url+c.path, nil)
		r.must(err)
		request.Host = c.host
		response, err := http.DefaultClient.Do(request)
		r.must(err)
		body, _ := io.ReadAll(response.Body)
		response.Body.Close()
		if response.StatusCode != c.want {
			t.Errorf("%+v: %s %s", c, response.Status, body)
		}
	}
}
