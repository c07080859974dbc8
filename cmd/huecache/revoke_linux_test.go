package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"huecache/internal/control/status"
	"huecache/internal/lab/labtest"
	"huecache/internal/measure/cluster"
)

func TestARevokedNodeLosesEveryChannelWithoutARestart(t *testing.T) {
	c := cluster.New(t, cluster.Options{})
	// Only the controller shares the authority's directory, and so its list.
	install := func(p *cluster.Process, dir, file string) {
		text := labtest.Must(os.ReadFile(c.Path("certs/" + file)))
		labtest.Must(0, os.MkdirAll(c.Path(dir), 0o700))
		labtest.Must(0, os.WriteFile(c.Path(dir+"/new"), text, 0o600))
		labtest.Must(0, os.Rename(c.Path(dir+"/new"), c.Path(dir+"/"+file)))
		if at := slices.Index(p.Args, "certs/"+file); at >= 0 {
			p.Args[at] = dir + "/" + file
		}
	}
	installNode := func(n *cluster.Node) {
		install(n.Switch, "etc-switch-"+n.Name, "switch-"+n.Name+".pem")
		install(n.Cache, "etc-cache-"+n.Name, "cache-"+n.Name+".pem")
	}
	for _, n := range c.Nodes {
		installNode(n)
	}
	c.Start()
	tokyo, osaka := c.Node("tokyo"), c.Node("osaka")
	load := c.Load(c.Place(1), 20, tokyo, c.Node("nagoya"))

	labtest.Must(c.Run(c.Client, "certs", "--revoke", "--node", "osaka"))
	c.Eventually("osaka alone is shut out", func() bool {
		nodes := c.Status().Nodes
		return len(nodes) == 3 && !slices.ContainsFunc(nodes, func(n status.Node) bool {
			if n.Name == "osaka" {
				return n.State != "down" || !strings.Contains(n.Switch, "revoked")
			}
			return n.State == "down" || n.Switch != status.Current || n.Cache != status.Current
		})
	})
	c.Eventually("osaka's cache says why", func() bool { return strings.Contains(osaka.Cache.Log(), "is revoked") })
	for _, dir := range []string{"etc-switch-tokyo", "etc-cache-tokyo"} {
		if learned, _ := filepath.Glob(c.Path(dir + "/revoked-*.pem")); len(learned) != 1 {
			t.Errorf("%s has the lists %q", dir, learned)
		}
	}

	labtest.Must(c.Run(c.Client, "certs", "--node", "osaka"))
	installNode(osaka)
	c.Ready()
	load.Await(10)
	load.Stop().Check(t)
}
