package main

import (
	"net/http"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"huecache/internal/control/status"
	"huecache/internal/lab/labtest"
	"huecache/internal/measure/cluster"
)

func TestANetworkWarnsOfItsCertificatesAndTakesRenewedOnes(t *testing.T) {
	t.Parallel()
	c := cluster.New(t, cluster.Options{Nodes: []string{"tokyo", "osaka"}})
	tokyo, osaka := c.Node("tokyo"), c.Node("osaka")
	renew := func(flags ...string) {
		labtest.Must(c.Run(c.Client, append([]string{"certs", "--renew"}, flags...)...))
	}
	ask := func(command string) string {
		controller := c.ControllerAddress()
		return labtest.Must(c.Run(c.Client, command, "--controller", controller, "--cert", cluster.AdminCert))
	}
	// due waits until the controller knows all six certificates, of which so many are to be renewed.
	due := func(want int) {
		c.Eventually("the controller has seen the certificates", func() bool {
			s := c.Status()
			return s.Healthy && len(s.Certificates) == 6 &&
				len(s.Certificates.Before(time.Now().Add(status.RenewWithin))) == want
		})
	}
	daysLeft := func(p *cluster.Process, name string) int {
		expires := p.Metric(`huecache_certificate_expiry_timestamp_seconds\{certificate="` + name + `"`)
		return int(time.Until(time.Unix(int64(expires), 0)).Hours() / 24)
	}
	expectDays := func(want int) {
		t.Helper()
		for name, p := range map[string]*cluster.Process{
			"cache/osaka": osaka.Cache, "switch/osaka": osaka.Switch, "controller/main": c.Controller,
		} {
			if own, known := daysLeft(p, name), daysLeft(c.Controller, name); own != want || known != want {
				t.Errorf("%s has %d days by its own metric and %d by the controller's, want %d", name, own, known, want)
			}
		}
	}

	renew("--days", "10", "--node", "tokyo", "--node", "osaka")
	c.Start()
	due(5)
	expectDays(9)
	for command, want := range map[string]string{
		"status": `Certificates +renew 5 of 6 +\S+ expires in 9 days`,
		"doctor": `warn +certificate switch/osaka +expires in 9 days`,
	} {
		if output := ask(command); !regexp.MustCompile(want).MatchString(output) {
			t.Errorf("%s lacks %q:\n%s", command, want, output)
		}
	}

	load := c.Load(c.Place(1), 20)
	renew("--days", "100", "--node", "tokyo", "--node", "osaka")
	due(0)
	expectDays(99)
	if output := ask("doctor"); !regexp.MustCompile(`ok +certificates .*expires in 99 days`).MatchString(output) {
		t.Errorf("doctor says:\n%s", output)
	}

	// Both caches hold session tickets by now, which stand for the revoked certificate.
	renew("--revoke", "--days", "20", "--node", "osaka")
	due(2)
	for _, ends := range [][2]*cluster.Node{{tokyo, osaka}, {osaka, tokyo}} {
		path := "/held-by-" + ends[0].Name
		c.Eventually(ends[1].Name+" gets a copy from "+ends[0].Name, func() bool {
			path += "x"
			c.Get(ends[0], path)
			return strings.Contains(c.Get(ends[1], path).CacheStatus, ends[0].Name+"; hit")
		})
	}
	load.Stop().Check(t)
}

func TestAStoppingCacheWithdrawsItselfAndGoesOnServing(t *testing.T) {
	t.Parallel()
	c := cluster.New(t, cluster.Options{Nodes: []string{"tokyo"}, CacheFlags: []string{"--withdraw-delay", "1h"}})
	c.Start()
	tokyo := c.Node("tokyo")
	c.Controller.Kill()
	code, body := probeCache(tokyo, "/readyz")
	if code != http.StatusOK || tokyo.Cache.Metric("huecache_cache_ready") != 1 {
		t.Errorf("without a controller, /readyz says %s", body)
	}
	tokyo.Cache.Signal(syscall.SIGTERM)
	c.Eventually("/readyz fails", func() bool {
		code, body := probeCache(tokyo, "/readyz")
		return code == http.StatusServiceUnavailable && body == "stopping\n"
	})
	if r := c.Get(tokyo, "/late"); r.Err != nil {
		t.Errorf("a client that comes before the route is withdrawn: %v", r)
	}
}
