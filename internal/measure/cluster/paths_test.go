//go:build linux

package cluster

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"huecache/internal/control/status"
	"huecache/internal/testenv"
)

func (c *Cluster) doctor() (string, error) {
	return c.Run(c.Client, "doctor", "--controller", c.ControllerAddress(), "--cert", AdminCert)
}

// avoids waits until a node has given a peer up, and checks that no request then waits for it.
func (c *Cluster) avoids(n *Node, peer string, paths []string) {
	c.t.Helper()
	c.Eventually(n.Name+" gives up "+peer, func() bool {
		for _, path := range paths {
			go c.Get(n, path)
		}
		return strings.Contains(n.Cache.Metrics(), fmt.Sprintf(`peer_reachable{peer="%s"} 0`, peer))
	})
	c.Eventually("no request of "+n.Name+" fails at a peer", func() bool {
		failures := n.Cache.Metric("huecache_cache_peer_failures_total")
		for _, path := range paths {
			c.fresh(path, n)
		}
		return n.Cache.Metric("huecache_cache_peer_failures_total") == failures
	})
}

func TestBrokenPathsAreAvoidedAndShown(t *testing.T) {
	t.Parallel()
	// Without TLS a link's own packets are small, so only real requests can find the narrow path.
	c := New(t, Options{
		CacheFlags: []string{"--placed-only"}, ControllerOn: "tokyo", Settings: map[string]string{"peer_tls": "off"},
	})
	c.Start()
	paths, tokyo, nagoya := c.Place(1), c.Node("tokyo"), c.Node("nagoya")
	c.Settings["period"] = "{min: 1h, max: 1h}" // or the plan would follow the test's requests
	c.Reload()
	c.healthy()
	if output, err := c.doctor(); err != nil {
		t.Errorf("doctor fails a sound network: %s", output)
	}

	for remedy, harm := range map[string]func() func(){
		"routes": func() func() { c.Cut("osaka", "nagoya"); return func() { c.Mend("osaka", "nagoya") } },
		"mtu":    func() func() { return c.Narrow("osaka", "nagoya") },
	} {
		mend := harm()
		c.avoids(nagoya, "osaka", paths)
		c.Eventually("doctor names the path and its remedy", func() bool {
			output, err := c.doctor()
			return err != nil && regexp.MustCompile(`fail +path nagoya to osaka .*\n.*`+remedy).MatchString(output)
		})
		if s := c.Status(); s.Healthy || s.Nodes[1].State != "up" {
			t.Errorf("healthy %t, and osaka is %s", s.Healthy, s.Nodes[1].State)
		}
		if metrics := c.Controller.Metrics(); !strings.Contains(metrics, `path_up{from="nagoya",to="osaka"} 0`) {
			t.Errorf("the controller's metrics lack the broken path:\n%s", metrics)
		}
		mend()
		c.healthy()
	}
	c.Cooperating(paths...)
	checkAlertsNameRealMetrics(t, c.Controller.Metrics()+nagoya.Cache.Metrics())

	t.Log("tokyo vanishes with the controller, and returns with neither that nor its switch")
	tokyo.PowerOff()
	c.avoids(nagoya, "tokyo", paths)
	tokyo.PowerOn()
	tokyo.Cache.Start()
	c.avoids(nagoya, "tokyo", paths)
	c.avoids(tokyo, "osaka", paths)
	tokyo.Switch.Start()
	c.Controller.Start()
	c.Cooperating(paths...)
}

func checkAlertsNameRealMetrics(t *testing.T, metrics string) {
	t.Helper()
	rules, err := os.ReadFile(testenv.Repo("packaging", "prometheus", "alerts.yaml"))
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range regexp.MustCompile(`huecache_\w+`).FindAllString(string(rules), -1) {
		if !strings.Contains(metrics, "# TYPE "+name+" ") {
			t.Errorf("an alert uses %s, which nothing serves", name)
		}
	}
}

func TestAlertRules(t *testing.T) {
	cmd := exec.Command(testenv.Program(t, "promtool"), "test", "rules", "alerts_test.yaml")
	cmd.Dir = testenv.Repo("packaging", "prometheus")
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("%v\n%s", err, output)
	}
}

func TestNobodyWaitsForANodeWhoseOriginIsSilent(t *testing.T) {
	t.Parallel()
	// The wait for the origin outlasts the test's patience.
	c := New(t, Options{CacheFlags: []string{"--origin-timeout", "10m"}})
	c.Start()
	c.healthy()
	osaka := c.Node("osaka")
	c.fresh("/before", osaka) // its connection to the origin is open when the path breaks
	c.Cut("osaka", "origin")
	go c.get(t.Context(), osaka, "/new", nil)
	c.Eventually("osaka has told the home", func() bool {
		return osaka.Cache.Metric("huecache_cache_lookups_total") == 2
	})
	c.fresh("/new", c.Node("nagoya"), c.Node("tokyo"))
	if r := c.Get(c.Node("nagoya"), "/before"); !strings.Contains(r.CacheStatus, "osaka; hit") {
		t.Errorf("osaka's copies are no longer used: %v", r)
	}
	c.Eventually("status says so", func() bool { return c.Status().Nodes[1].Unreachable == "[2001:db8::80]:80" })
	c.Mend("osaka", "origin")
	c.healthy()
}

func TestPeersNeedAGoodCertificate(t *testing.T) {
	t.Parallel()
	c := New(t, Options{})
	c.Start()
	c.healthy()
	osaka, nagoya := c.Node("osaka"), c.Node("nagoya")
	response, err := c.client.HTTP.Get(osaka.URL() + ":8081/a")
	if err != nil || response.Body.Close() != nil || response.StatusCode != http.StatusForbidden {
		t.Errorf("a plain request to the peer port: %+v, %v", response, err)
	}
	s := c.Status()
	if s.PeerTLS != "required" || slices.ContainsFunc(s.Paths, func(p status.Path) bool { return !p.Encrypted }) {
		t.Errorf("TLS is %s, on %+v", s.PeerTLS, s.Paths)
	}

	if output, err := c.Run(c.Client, "certs", "--dir", "certs", "--revoke", "cache/osaka"); err != nil {
		t.Fatal(output)
	}
	for n, peer := range map[*Node]string{nagoya: "osaka", osaka: "nagoya"} {
		c.avoids(n, peer, []string{"/" + n.Name})
	}
	for n, path := range map[*Node]string{nagoya: "/osaka", osaka: "/nagoya"} {
		if r := c.Get(n, path); r.Err != nil || strings.Contains(r.CacheStatus, "hit") {
			t.Errorf("across a revoked certificate: %v", r)
		}
	}
}
