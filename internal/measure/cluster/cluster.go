//go:build linux

// Package cluster gives a test a deployment to break: real huecache processes on
// hosts made of namespaces, set up as docs/start/deploy.md says, with the network,
// the origin and the checking client of package rig. Start with this file.
//
//	c := cluster.New(t, cluster.Options{})
//	c.Start()
//	paths := c.Place(4)
//	load := c.Load(paths, 20)
//	c.Node("osaka").Cache.Kill()
//	load.Await(40)
//	load.Stop().Check(t)
//
// A method that cannot do its work fails the test, so call those that change
// anything from the test's goroutine.
package cluster

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"huecache/internal/address"
	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
	"huecache/internal/measure/rig"
	"huecache/internal/testenv"
)

// Patience bounds every wait. It is long because tests share a machine.
const Patience = testenv.Patience

// Options describe a cluster. The zero value is the guide's three nodes on one
// link, with the controller on a host of its own.
type Options struct {
	// Nodes are the nodes' names. Their IDs count from 1.
	Nodes []string
	// Binary is what each process runs until its own Binary is set; by default,
	// this checkout's.
	Binary string
	// Routed joins the hosts by a router in place of a bridge.
	Routed bool
	// ControllerOn names the node whose host also runs the controller.
	ControllerOn string
	// SwitchFlags and CacheFlags follow the guide's flags, and so override them.
	SwitchFlags, CacheFlags []string
	// Settings are top-level entries of the controller's file, such as "mtu": "1400".
	Settings map[string]string
}

// Cluster is a network of nodes, each with a switch and a cache on one host.
type Cluster struct {
	Lab *lab.Lab
	// Network is the bridge or the router. Its ports have the hosts' names.
	Network *lab.Host
	// Client is where requests and commands come from.
	Client     *lab.Host
	Origin     *Origin
	Nodes      []*Node
	Controller *Process
	// Settings take effect when the controller starts, and on Reload.
	Settings map[string]string
	// Changing are the paths that a Schedule changes and purges.
	Changing []string

	t        testing.TB
	options  Options
	bpffs    string
	rig      *rig.Network
	hub      *rig.Hub
	client   *rig.Client
	changes  int  // by the schedule
	cutTable bool // the table of cuts exists
}

// The hosts that are no nodes.
var (
	OriginAddr     = netip.MustParseAddr("2001:db8::80")
	ClientAddr     = netip.MustParseAddr("2001:db8::99")
	controllerAddr = netip.MustParseAddr("2001:db8::c0")
)

// Site is the cluster's prefix of content addresses.
var Site = address.DefaultSite

// New builds the hosts, their links and the certificates, and starts the origin.
// If the test fails, it prints the end of each process's log.
func New(t testing.TB, o Options) *Cluster {
	t.Helper()
	if o.Nodes == nil {
		o.Nodes = []string{"tokyo", "osaka", "nagoya"}
	}
	c := &Cluster{Lab: labtest.New(t), t: t, options: o, Settings: map[string]string{
		"plan":   "{max_copies: 1, origin_delay_ms: 50}",
		"period": "{min: 1s, max: 2s, increase: 1s}",
	}}
	if o.Binary == "" {
		c.options.Binary = Current(t)
	}
	for key, value := range o.Settings {
		c.Settings[key] = value
	}
	c.bpffs = labtest.Must(c.Lab.BPFFS())
	c.buildNetwork()
	c.Client = c.plug("client", ClientAddr).Host
	c.startOrigin()
	c.client = rig.NewClient(&c.Origin.Origin, c.Client.DialContext).WithoutKeepAlive()
	c.check(os.WriteFile(c.Path("token"), []byte(rand.Text()+rand.Text()), 0o600))

	c.Controller = c.newProcess("controller", controllerAddr, 9100, nil)
	c.Controller.Args = []string{"controller", "--config", "controller.yaml"}
	c.Controller.prepare = c.configure
	certs := []string{"certs", "--dir", "certs"}
	for i, name := range o.Nodes {
		c.Nodes = append(c.Nodes, c.newNode(name, address.Node(i+1)))
		certs = append(certs, "--node", name)
	}
	if o.ControllerOn == "" {
		host := c.plug("controller", controllerAddr).Host
		c.Controller.host = func() *lab.Host { return host }
	} else {
		n := c.Node(o.ControllerOn)
		c.Controller.addr, c.Controller.host = n.Addr, n.Switch.host
	}
	for _, n := range c.Nodes {
		n.configure()
		n.PowerOn()
	}
	if output, err := c.Run(c.Client, certs...); err != nil {
		t.Fatalf("certs: %v\n%s", err, output)
	}
	return c
}

// Start starts the controller and every listed node, and waits until they are Ready.
func (c *Cluster) Start() {
	c.t.Helper()
	c.Controller.Start()
	for _, n := range c.listed() {
		if !n.NoSwitch {
			n.Switch.Start()
		}
		n.Cache.Start()
	}
	c.Ready()
}

// Node finds a node by its name.
func (c *Cluster) Node(name string) *Node {
	c.t.Helper()
	for _, n := range c.Nodes {
		if n.Name == name {
			return n
		}
	}
	c.t.Fatalf("the cluster has no node %q", name)
	return nil
}

// Path names a file in the directory where all processes run. It holds certs/,
// token, controller.yaml, state.db, and each node's store-NAME/.
func (c *Cluster) Path(name string) string { return filepath.Join(c.Lab.Dir, name) }

// PinDir is the --pin-dir of a node's switch.
func (c *Cluster) PinDir(n *Node) string { return filepath.Join(c.bpffs, n.Name) }

// Run runs a huecache command on a host, and returns all that it printed.
func (c *Cluster) Run(h *lab.Host, args ...string) (string, error) {
	cmd := exec.Command(c.options.Binary, args...)
	var output strings.Builder
	cmd.Dir, cmd.Stdout, cmd.Stderr = c.Lab.Dir, &output, &output
	if err := h.Start(cmd); err != nil {
		return "", err
	}
	defer time.AfterFunc(Patience, func() { _ = cmd.Process.Kill() }).Stop()
	err := cmd.Wait()
	return output.String(), err
}

// Shell runs a script on a host, and returns all that it printed.
func (c *Cluster) Shell(h *lab.Host, format string, args ...any) string {
	c.t.Helper()
	return labtest.Shell(c.t, h, "cd '%s'\n%s", c.Lab.Dir, fmt.Sprintf(format, args...))
}

// Eventually is testenv.Eventually, but fails at once if a process ends unasked.
func (c *Cluster) Eventually(what string, done func() bool) {
	c.t.Helper()
	testenv.Eventually(c.t, what, func() bool {
		if done() {
			return true
		}
		for _, p := range c.processes() {
			p.checkAlive()
		}
		return false
	})
}

func (c *Cluster) processes() []*Process {
	all := []*Process{c.Controller}
	for _, n := range c.Nodes {
		all = append(all, n.Switch, n.Cache)
	}
	return all
}

func (c *Cluster) check(errs ...error) {
	c.t.Helper()
	if err := errors.Join(errs...); err != nil {
		c.t.Fatal(err)
	}
}
