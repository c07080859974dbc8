//go:build linux

package main

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"huecache/internal/cache/agent"
	"huecache/internal/control/status"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/steer"
	"huecache/internal/protocol/nodeinfo"
	"huecache/internal/protocol/pki"
)

// demandOnce is a cache that reports what is sent to it.
type demandOnce chan []nodeinfo.Demand

func (demandOnce) Assign(nodeinfo.Assignment) error { return nil }
func (demandOnce) Stats() nodeinfo.Stats            { return nodeinfo.Stats{} }

func (d demandOnce) DrainDemand() []nodeinfo.Demand {
	select {
	case demand := <-d:
		return demand
	default:
		return nil
	}
}

// TestControllerProcess runs the real programs on loopback, under mutual TLS. No
// client asks the real cache anything, since no switch here carries packets.
func TestControllerProcess(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	command := func(args ...string) *exec.Cmd {
		cmd := exec.CommandContext(ctx, "huecache", args...)
		cmd.Dir = dir
		return cmd
	}
	log, err := os.OpenFile(filepath.Join(dir, "log"), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	must(err)
	defer log.Close()
	logged := func() string { text, _ := os.ReadFile(log.Name()); return string(text) }
	start := func(args ...string) *exec.Cmd {
		cmd := command(args...)
		cmd.Stderr = log
		must(cmd.Start())
		t.Cleanup(func() { _ = cmd.Wait() }) // the context has ended it
		return cmd
	}
	listen := func() net.Listener {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		must(err)
		return l
	}
	must(command("certs", "--node", "east", "--node", "west").Run())

	free := listen()
	control := free.Addr().String()
	config := fmt.Sprintf("listen: %s\ncert: certs/controller-main.pem\ndemand: {save: 20ms}\nhealth: "+
		"{timeout: 1m, grace: 1m}\nlinks: [{a: east, b: west, delay_ms: 1}]\nnodes:\n", control)
	for i, name := range []string{"east", "west"} {
		l, server := listen(), p4rt.NewServer(steer.NewMemory(100), p4rt.DefaultDeviceID)
		go server.Serve(l) //nolint:errcheck // it ends only through Stop
		defer server.Stop()
		config += fmt.Sprintf("- name: %s\n  id: %d\n  switch: {address: %q, insecure: true}\n", name, i+1, l.Addr())
	}
	free.Close()
	write := func(text string) { must(os.WriteFile(filepath.Join(dir, "c.yaml"), []byte(text), 0o600)) }
	write(config)
	controller := start("controller", "--config", "c.yaml")
	west := start("cache", "--controller", control, "--cert", "certs/cache-west.pem", "--origin", "http://127.0.0.1:1",
		"--dir", "store", "--capacity", "10MB", "--listen", "127.0.0.1:0", "--peer-listen", "127.0.0.1:0")
	east := make(demandOnce, 1)
	link, err := agent.New(agent.Config{Controllers: []string{control},
		Security: pki.Config{Cert: filepath.Join(dir, "certs/cache-east.pem")}}, east)
	must(err)
	go link.Run(ctx)

	ask := func(args ...string) string {
		out, _ := command(append(args, "--controller", control, "--cert", "certs/admin-main.pem")...).CombinedOutput()
		return string(out)
	}
	var s status.Status
	until := func(what string, done func() bool) {
		t.Helper()
		for s = (status.Status{}); json.Unmarshal([]byte(ask("status", "--json")), &s) != nil ||
			!done(); time.Sleep(20 * time.Millisecond) {
			if ctx.Err() != nil {
				t.Fatalf("it never happened that %s\n%+v\n%s", what, s, logged())
			}
		}
	}
	current := func() bool {
		return s.Nodes[0].Switch+s.Nodes[0].Cache+s.Nodes[1].Switch+s.Nodes[1].Cache == strings.Repeat(status.Current,
			4)
	}
	until("both caches attach", current)
	const url = "http://origin.test/news"
	east <- []nodeinfo.Demand{{Key: url, URL: url, Size: 1000, Requests: 500}}
	until("the crowd is placed", func() bool { return s.Plan != nil && current() })
	for _, want := range []string{"Stage    content", "Node     west", "1 ms away"} {
		if out := ask("explain", url, "--from", "east"); !strings.Contains(out, want) {
			t.Errorf("explain lacks %q:\n%s", want, out)
		}
	}
	if out := ask("status"); !strings.Contains(out, "2 of 2") || !strings.Contains(out, url) {
		t.Errorf("status:\n%s", out)
	}

	write(config + "  drian: true\n")
	must(controller.Process.Signal(syscall.SIGHUP))
	until("the mistake is logged", func() bool {
		return strings.Contains(logged(), "c.yaml:13: there is no setting 'drian'") && current()
	})

	write(config)
	must(controller.Process.Kill())
	_ = controller.Wait()
	controller = start("controller", "--config", "c.yaml")
	until("it is back", current)
	if s.Control.Writes != 0 || s.Plan == nil || len(s.Hottest) != 1 || s.Hottest[0].Requests < 400 {
		t.Errorf("after a kill: %+v, plan %+v, demand %+v", s.Control, s.Plan, s.Hottest)
	}

	write(config + "  drain: true\n")
	must(controller.Process.Signal(syscall.SIGHUP))
	until("the node drains", func() bool { return s.Nodes[1].State == "draining" })
	must(west.Process.Signal(syscall.SIGTERM))
	must(west.Wait())
	until("it is down", func() bool { return s.Nodes[1].State == "down" })
	must(controller.Process.Signal(syscall.SIGTERM))
	must(controller.Wait())
}
