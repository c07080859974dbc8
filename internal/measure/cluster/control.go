//go:build linux

package cluster

import (
	"context"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"

	"huecache/internal/control/status"
	"huecache/internal/protocol/nodeapi"
	"huecache/internal/protocol/pki"
)

// AdminCert is the file that operators' commands take as --cert.
const AdminCert = "certs/admin-main.pem"

// ControllerAddress is what commands take as --controller.
func (c *Cluster) ControllerAddress() string {
	return netip.AddrPortFrom(c.Controller.addr, 9560).String()
}

func (c *Cluster) listed() []*Node {
	return slices.DeleteFunc(slices.Clone(c.Nodes), func(n *Node) bool { return n.Unlisted })
}

func (c *Cluster) configure() {
	c.t.Helper()
	var links, nodes []string
	listed := c.listed()
	for i, n := range listed {
		entry := fmt.Sprintf("name: %s, id: %d, egress: true, drain: %t", n.Name, n.ID, n.Drain)
		if !n.NoSwitch {
			entry += fmt.Sprintf(`, switch: {address: "[%s]:9559"}`, n.Addr)
		}
		nodes = append(nodes, "{"+entry+"}")
		for _, other := range listed[:i] {
			links = append(links, fmt.Sprintf("{a: %s, b: %s, delay_ms: 1}", other.Name, n.Name))
		}
	}
	settings := map[string]string{
		"version": "1", "listen": `"[::]:9560"`, "cert": "certs/controller-main.pem", "state": "state.db",
		"links": "[" + strings.Join(links, ", ") + "]", "nodes": "[" + strings.Join(nodes, ", ") + "]",
	}
	maps.Copy(settings, c.Settings)
	var file []byte
	for _, key := range slices.Sorted(maps.Keys(settings)) {
		file = fmt.Appendf(file, "%s: %s\n", key, settings[key])
	}
	c.check(os.WriteFile(c.Path("controller.yaml"), file, 0o644))
}

// Reload rewrites the controller's file, and sends it SIGHUP.
func (c *Cluster) Reload() {
	c.t.Helper()
	c.configure()
	c.Controller.Signal(syscall.SIGHUP)
}

func (c *Cluster) operator() nodeapi.Operator {
	return nodeapi.Operator{
		Controllers: []string{c.ControllerAddress()},
		Security:    pki.Config{Cert: c.Path(AdminCert)},
		Dial: func(ctx context.Context, addr string) (net.Conn, error) {
			return c.Controller.host().DialContext(ctx, "tcp", addr)
		},
	}
}

// Status is what `huecache status` shows, or the zero value while no controller answers.
func (c *Cluster) Status() (s status.Status) {
	_ = c.operator().Status(c.t.Context(), &s)
	return s
}

// Explain is what `huecache explain` shows for a path of the origin, or the zero
// value while no controller answers.
func (c *Cluster) Explain(path string, from *Node) (x status.Explanation) {
	_ = c.operator().Explain(c.t.Context(), OriginURL+path, from.Name, &x)
	return x
}

// Ready waits until the controller sees every listed node, with a current switch and cache.
func (c *Cluster) Ready() {
	c.t.Helper()
	c.Eventually("every node is up and current", func() bool {
		nodes := c.Status().Nodes
		return len(nodes) == len(c.listed()) && !slices.ContainsFunc(nodes, func(n status.Node) bool {
			switchReady := n.Switch == status.Current || n.Switch == status.NoSwitch
			return n.State == "down" || !switchReady || n.Cache != status.Current
		})
	})
}

// Place makes `each` contents popular at every listed node, and returns their paths
// once the plan has them and their holders have fetched them. With --placed-only
// among the CacheFlags, requests at other nodes then go on crossing the switches.
func (c *Cluster) Place(each int) (paths []string) {
	c.t.Helper()
	for _, n := range c.listed() {
		for i := range each {
			paths = append(paths, Object(fmt.Sprint(n.Name, i), 64<<10))
			c.Crowd(n, paths[len(paths)-1], 10)
		}
	}
	c.Planned(paths...)
	return paths
}

// Crowd asks a node for a path many times.
func (c *Cluster) Crowd(n *Node, path string, requests int) {
	c.t.Helper()
	for range requests {
		c.check(c.Get(n, path).Err)
	}
}

// Planned waits until every listed node's switch has content entries for the paths,
// and the nodes serve them without the origin.
func (c *Cluster) Planned(paths ...string) {
	c.t.Helper()
	for _, n := range c.listed() {
		for _, path := range paths {
			c.Eventually(n.Name+" has an entry for "+path, func() bool { return c.Explain(path, n).Stage == "content" })
		}
	}
	c.Cooperating(paths...)
}

// Cooperating waits until every listed node can be asked for every path, with no
// failure and no request to the origin.
func (c *Cluster) Cooperating(paths ...string) {
	c.t.Helper()
	c.Ready()
	c.Eventually("the nodes serve everything without the origin", func() bool {
		before, failed := c.Origin.Fetches("/"), false
		for _, n := range c.listed() {
			for _, path := range paths {
				r := c.Get(n, path)
				if r.Corrupt {
					c.t.Fatal(r)
				}
				failed = failed || r.Err != nil
			}
		}
		return !failed && c.Origin.Fetches("/") == before
	})
}

// Purge runs `huecache purge` against a node, and returns what it printed.
func (c *Cluster) Purge(n *Node, args ...string) (string, error) {
	return c.Run(c.Client, append([]string{"purge", "--cache", n.URL(), "--token-file", "token"}, args...)...)
}

// Change publishes a new version of an object, and purges it at a node. If that succeeds, an
// older version is from then on an error.
func (c *Cluster) Change(n *Node, path string) error {
	version := c.Origin.Publish(path)
	output, err := c.Purge(n, path)
	if err != nil {
		return fmt.Errorf("%w: %s", err, output)
	}
	c.Origin.Purged(path, version)
	return nil
}
