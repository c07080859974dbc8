package main

import (
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"

	"huecache/internal/lab/labtest"
	"huecache/internal/measure/cluster"
	"huecache/internal/testenv"
)

// interceptingNode returns a node as the deployment guide has it, with its switch and its cache on one
// host. It routes, in IPv4 and IPv6, between subscribers at the client and servers at the origin.
func interceptingNode(t *testing.T, cacheFlags ...string) (*cluster.Cluster, *cluster.Node) {
	testenv.Program(t, "curl")
	c := cluster.New(t, cluster.Options{Nodes: []string{"tokyo"}, CacheFlags: cacheFlags, Settings: map[string]string{
		"intercept": `{clients: [10.1.0.0/24, "2001:db8:100::/48"], servers: [10.2.0.0/24, "2001:db8:f00::/48"]}`,
	}})
	tokyo := c.Node("tokyo")
	c.Shell(c.Origin.Host, `ip addr add 10.0.0.80/24 dev eth0; ip addr add 10.2.0.80/32 dev lo
		ip addr add 2001:db8:f00::80/128 dev lo
		ip route add 10.1.0.0/24 via 10.0.0.1; ip route add 2001:db8:100::/48 via 2001:db8::1`)
	c.Shell(c.Client, `ip addr add 10.0.0.99/24 dev eth0; ip addr add 10.1.0.2/32 dev eth0
		ip addr add 2001:db8:100::2/128 dev lo nodad
		echo 0 >/proc/sys/net/ipv4/conf/eth0/accept_redirects; echo 0 >/proc/sys/net/ipv6/conf/eth0/accept_redirects
		ip route add 10.2.0.0/24 via 10.0.0.1 src 10.1.0.2
		ip route add 2001:db8:f00::/48 via 2001:db8::1 src 2001:db8:100::2`)
	c.Shell(tokyo.Host, `ip addr add 10.0.0.1/24 dev eth0; echo 1 >/proc/sys/net/ipv4/ip_forward
		ip route add 10.2.0.0/24 via 10.0.0.80; ip route add 2001:db8:f00::/48 via 2001:db8::80
		ip route add 10.1.0.0/24 via 10.0.0.99; ip route add 2001:db8:100::/48 via 2001:db8::99`)
	return c, tokyo
}

// curlFromClient returns a response's status and Cache-Status.
func curlFromClient(c *cluster.Cluster, url string) string {
	const format = "%{http_code} %header{cache-status}"
	return c.Shell(c.Client, `curl -gs --noproxy '*' -m 30 -o /dev/null -w '%s' '%s' || :`, format, url)
}

// probeCache returns the status and the body of a cache's /healthz or /readyz.
func probeCache(n *cluster.Node, path string) (int, string) {
	client := http.Client{Transport: &http.Transport{DialContext: n.Host.DialContext, DisableKeepAlives: true}}
	response, err := client.Get("http://[::1]:9102" + path)
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return response.StatusCode, string(body)
}

func TestASwitchsOwnCacheInterceptsOnThePortOfItsClients(t *testing.T) {
	t.Parallel()
	c, tokyo := interceptingNode(t, "--interface", "eth0", "--intercept-listen", ":80", "--allow", "10.0.0.0/8")
	// At boot, the cache may well be first.
	tokyo.Cache.Start()
	c.Controller.Start()
	c.Eventually("the cache has its servers", func() bool {
		return strings.Contains(c.Shell(tokyo.Host, "ip rule"), "10.2.0.0/24")
	})
	tokyo.Switch.Start()
	c.Ready()
	other := &http.Server{Handler: http.NotFoundHandler()}
	go other.Serve(labtest.Must(c.Origin.Host.Listen("tcp", ":8443"))) //nolint:errcheck // it ends only through Close
	defer other.Close()

	for _, server := range []string{"10.2.0.80", "2001:db8:f00::80"} {
		c.Eventually("a flow to "+server+" is a hit", func() bool {
			return strings.HasPrefix(curlFromClient(c, "http://"+net.JoinHostPort(server, "80")+"/x"), "200 tokyo; hit")
		})
		c.Eventually("another port of "+server+" is still forwarded", func() bool {
			return strings.TrimSpace(curlFromClient(c, "http://"+net.JoinHostPort(server, "8443"))) == "404"
		})
	}
	// The node's own address leads to its origin, under whose name nothing is stored yet.
	if got := curlFromClient(c, "http://10.0.0.1/x"); !strings.HasPrefix(got, "200 tokyo; fwd=uri-miss") {
		t.Errorf("at the node's own address: %s", got)
	}
	if r := c.Get(tokyo, "/x"); r.Err != nil {
		t.Errorf("at the node's own address in IPv6: %v", r)
	}
	c.Eventually("the network is healthy", func() bool { return c.Status().Healthy })
}

func TestInterceptionThatCannotWorkFailsHealthAndDoctor(t *testing.T) {
	t.Parallel()
	c, tokyo := interceptingNode(t)
	c.Start()
	guide := tokyo.Cache.Args
	expect := func(cause string) {
		t.Helper()
		c.Eventually("/healthz and the status say: "+cause, func() bool {
			code, body := probeCache(tokyo, "/healthz")
			s := c.Status()
			return code == http.StatusServiceUnavailable && strings.Contains(body, cause) &&
				!s.Healthy && strings.Contains(strings.Join(s.Problems(), "\n"), cause)
		})
		output, err := c.Run(c.Client, "doctor", "--controller", c.ControllerAddress(), "--cert", cluster.AdminCert)
		if err == nil || !strings.Contains(output, cause) {
			t.Errorf("doctor does not fail with %q:\n%s", cause, output)
		}
		if code, body := probeCache(tokyo, "/readyz"); code != http.StatusOK {
			t.Errorf("a setting that every node may share withdraws the node: %s", body)
		}
	}
	restart := func(flags ...string) {
		tokyo.Cache.Args = slices.Concat(guide, []string{"--interface", "eth0"}, flags)
		tokyo.Cache.Restart()
	}

	expect("start it with --intercept-listen")
	restart("--intercept-listen", ":3128", "--allow", "10.0.0.0/8")
	expect("do not reach its listener")
	restart("--intercept-listen", ":80")
	expect("it refuses intercepted flows from 10.1.0.0/24")
	restart("--intercept-listen", ":80", "--allow", "10.0.0.0/8")
	c.Shell(tokyo.Host, "ip -6 rule add priority 1 iif hue-cache to 2001:db8:f00::/48 table main")
	expect("does not accept intercepted flows on hue-cache")
	c.Shell(tokyo.Host, "ip -6 rule del priority 1; ip route del 2001:db8:f00::/48")
	expect("no route to servers")
	c.Shell(tokyo.Host, "ip route add 2001:db8:f00::/48 via 2001:db8::80")
	c.Eventually("the network is healthy again", func() bool { return c.Status().Healthy })
}
