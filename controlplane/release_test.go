package controlplane

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"huecache/internal/address"
	"huecache/internal/cache/agent"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/steer"
	"huecache/internal/protocol/nodeapi"
	"huecache/internal/testenv"
)

// runRelease runs release 0.1.0 until the returned function is called.
func (r *rig) runRelease(args ...string) (stop func()) {
	binary := testenv.Release(r)
	return r.background(func(ctx context.Context) {
		cmd := exec.CommandContext(ctx, binary, args...)
		cmd.Cancel = func() error { return cmd.Process.Signal(os.Interrupt) }
		out, err := cmd.CombinedOutput()
		if ctx.Err() == nil {
			r.Errorf("%s ended with %v:\n%s", args[0], err, out)
		}
	})
}

// Node 1 stays a cache of release 0.1.0, node 2 is today's, and the controller is upgraded.
func TestAControllerIsUpgradedAmongOldAndNewCaches(t *testing.T) {
	t.Parallel()
	testenv.Release(t) // building it takes none of the rig's patience
	r, dir := newAutoRig(t, 0, 0), t.TempDir()
	loopback := func(address string) net.Listener {
		l, err := net.Listen("tcp", address)
		r.must(err)
		return l
	}
	reserved := loopback("127.0.0.1:0")
	controller := reserved.Addr().String()
	text := fmt.Sprintf("listen: %s\nperiod: {min: 100ms, max: 100ms}\nhealth: {timeout: 60s}\n", controller) +
		"links: [{a: n1, b: n2, delay_ms: 1}]\nnodes:\n"
	for id := 1; id <= 2; id++ {
		r.switches[id] = &fakeSwitch{Memory: steer.NewMemory(1000)}
		server, l := p4rt.NewServer(r.switches[id], p4rt.DefaultDeviceID), loopback("127.0.0.1:0")
		go server.Serve(l) //nolint:errcheck // it ends only through Stop
		t.Cleanup(server.Stop)
		text += fmt.Sprintf("  - {name: n%d, id: %[1]d, capacity: 64MiB, switch: {address: %q}}\n", id, l.Addr())
	}
	file := filepath.Join(dir, "controller.yaml")
	r.must(os.WriteFile(file, []byte(text), 0o600))
	reserved.Close()
	stopOld := r.runRelease("controller", "--config", file)
	r.runRelease("cache", "--name", "n1", "--controller", controller, "--dir", filepath.Join(dir, "store"),
		"--capacity", "64MiB", "--origin", "http://127.0.0.1:9", "--listen", "127.0.0.1:0",
		"--peer-listen", "127.0.0.1:0")
	cache := r.startCache(2, agent.Config{Controllers: []string{controller}, Dial: dialTCP})
	cache.request(objectURL(1), objectSize, 50)
	var old Status
	r.until("the old controller has planned for both caches", func() bool {
		err := nodeapi.Operator{Controllers: []string{controller}}.Status(r.ctx, &old)
		return err == nil && old.Plan != nil && old.Nodes[0].Cache == "current" &&
			cache.current().Placed[hashOf(1)]
	})
	stopOld()

	config, err := LoadConfig(file, func(c *Config) { c.Plan.Manual = true })
	r.must(err)
	r.config = config
	r.Controller, err = New(config, Options{Listener: loopback(controller)})
	r.must(err)
	r.background(func(ctx context.Context) { _ = r.Run(ctx) }) // a failure shows below
	r.until("today's cache has its homes", func() bool {
		n := cache.current().Directory
		return n != nil && len(n.Peers) == 2 && n.Peers[0].Plain && !n.Peers[1].Plain
	})
	r.wait()
	homes, s := cache.current().Directory.Homes, r.Status()
	if s.Plan == nil || s.Plan.Number < old.Plan.Number || len(s.Hottest) != 1 ||
		s.Hottest[0].Requests < 49 || share(homes, 1) < 0.4 {
		t.Fatalf("the state did not open whole: plan %+v, demand %+v", s.Plan, s.Hottest)
	}
	r.expectRoute(2, 1, steer.Content, 2)
	// The old cache takes no patch, so this waits for ever unless it gets the whole.
	r.place(map[int][]int{1: {1}})
	r.expectRoute(2, 1, steer.Content, 1)
	if cache.current().Hot[hashOf(1)] != address.Node(1) {
		t.Errorf("the hot set is %v", cache.current().Hot)
	}
}

func dialTCP(ctx context.Context, address string) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "tcp", address)
}
