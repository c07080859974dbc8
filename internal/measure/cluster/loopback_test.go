//go:build linux

package cluster

import (
	"fmt"
	"net"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"huecache/internal/control/status"
	"huecache/internal/measure/rig"
	"huecache/internal/protocol/nodeapi"
	"huecache/internal/protocol/pki"
	"huecache/internal/testenv"
)

// nobody is the user and the group that a loopback network runs as, when the test itself is root.
const nobody = 65534

// loopback is a controller and caches without switches: real processes that have no privilege,
// use TLS, and listen on loopback alone.
type loopback struct {
	t           testing.TB
	dir, binary string
	origin      *rig.Origin
	client      *rig.Client
	originURL   string
	controller  *daemon
	operator    nodeapi.Operator
	caches      []*daemon
}

// daemon is one process of a loopback network.
type daemon struct {
	name string
	cmd  *exec.Cmd
	addr string // of the controller's API, or of a cache's client listener
}

// newLoopback starts a cache for each peer listener's address, and waits until the network is healthy.
// settings are further lines of the controller's file.
func newLoopback(t testing.TB, settings string, peerListen ...string) *loopback {
	l := &loopback{t: t, origin: new(rig.Origin)}
	l.client = rig.NewClient(l.origin, new(net.Dialer).DialContext).WithoutKeepAlive()
	server := httptest.NewServer(l.origin)
	t.Cleanup(server.Close)
	l.originURL = server.URL
	l.makeDirectory()

	certs := []string{"certs", "--dir", "certs"}
	nodes, links := "nodes:\n", "links:\n"
	for i := range peerListen {
		certs = append(certs, "--node", cacheName(i))
		nodes += fmt.Sprintf("- {name: %s, id: %d, egress: true}\n", cacheName(i), i+1)
		links += fmt.Sprintf("- {a: core, b: %s, delay_ms: 1}\n", cacheName(i))
	}
	l.run(certs...)
	l.write("token", strings.Repeat("t", 32))
	l.write("controller.yaml", "listen: 127.0.0.1:0\ncert: certs/controller-main.pem\n"+nodes+links+settings)
	l.controller = l.start("controller", "controller", "--config", "controller.yaml")
	l.awaitAddress(l.controller, `listening address=(\S+)`)
	l.operator = nodeapi.Operator{
		Controllers: []string{l.controller.addr}, Security: pki.Config{Cert: filepath.Join(l.dir, AdminCert)},
	}
	for i, listen := range peerListen {
		l.caches = append(l.caches, l.startCache(cacheName(i), listen))
	}
	for _, cache := range l.caches {
		l.awaitAddress(cache, `flag=listen address=(\S+)`)
	}
	l.awaitHealthy()
	return l
}

func cacheName(i int) string { return fmt.Sprint("n", i+1) }

// makeDirectory makes a directory with a copy of the binary, since nobody may not read the checkout.
func (l *loopback) makeDirectory() {
	dir, err := os.MkdirTemp("", "loopback")
	l.check(err)
	l.t.Cleanup(func() { os.RemoveAll(dir) })
	l.dir, l.binary = dir, filepath.Join(dir, "huecache")
	// A file that this process wrote might still be open in another test's child, and then could not be run.
	l.check(exec.Command("install", Current(l.t), l.binary).Run())
	l.give(dir)
}

func (l *loopback) give(path string) {
	if os.Geteuid() == 0 {
		l.check(os.Chown(path, nobody, nobody))
	}
}

func (l *loopback) write(name, text string) {
	path := filepath.Join(l.dir, name)
	l.check(os.WriteFile(path, []byte(text), 0o600))
	l.give(path)
}

func (l *loopback) command(args ...string) *exec.Cmd {
	cmd := exec.Command(l.binary, args...)
	cmd.Dir = l.dir
	if os.Geteuid() == 0 {
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	}
	return cmd
}

// run runs a command that must succeed, and returns what it printed.
func (l *loopback) run(args ...string) string {
	l.t.Helper()
	output, err := l.command(args...).CombinedOutput()
	if err != nil {
		l.t.Fatalf("%s: %v\n%s", args[0], err, output)
	}
	return string(output)
}

// ask runs an operator's command against the controller.
func (l *loopback) ask(args ...string) string {
	l.t.Helper()
	return l.run(append(args, "--controller", l.controller.addr, "--cert", AdminCert)...)
}

func (l *loopback) startCache(name, peerListen string) *daemon {
	return l.start(name, "cache", "--controller", l.controller.addr, "--cert", "certs/cache-"+name+".pem",
		"--listen", "127.0.0.1:0", "--peer-listen", peerListen, "--origin", l.originURL,
		"--dir", "store-"+name, "--capacity", "100MB", "--token-file", "token",
		"--peer-timeout", "30s") // a busy machine must not pass for a late home
}

func (l *loopback) start(name string, args ...string) *daemon {
	log, err := os.Create(filepath.Join(l.dir, name+".log"))
	l.check(err)
	defer log.Close()
	d := &daemon{name: name, cmd: l.command(args...)}
	d.cmd.Stdout, d.cmd.Stderr = log, log
	l.check(d.cmd.Start())
	l.t.Cleanup(func() {
		d.kill()
		if l.t.Failed() {
			l.t.Logf("%s:\n%s", name, l.log(d))
		}
	})
	return d
}

func (d *daemon) kill() {
	_ = d.cmd.Process.Kill() // it may have been killed before
	_ = d.cmd.Wait()
}

func (l *loopback) log(d *daemon) string {
	text, err := os.ReadFile(filepath.Join(l.dir, d.name+".log"))
	l.check(err)
	return string(text)
}

// awaitAddress reads from a daemon's log which port it was given.
func (l *loopback) awaitAddress(d *daemon, pattern string) {
	line := regexp.MustCompile(pattern + `\n`)
	testenv.Eventually(l.t, d.name+" listens", func() bool { return line.MatchString(l.log(d)) })
	d.addr = line.FindStringSubmatch(l.log(d))[1]
}

// status is the zero value while the controller does not answer.
func (l *loopback) status() (s status.Status) {
	_ = l.operator.Status(l.t.Context(), &s)
	return s
}

// awaitHealthy waits until every cache has the latest assignment, and reaches every other.
func (l *loopback) awaitHealthy() (s status.Status) {
	l.t.Helper()
	testenv.EventuallyNil(l.t, func() error {
		s = l.status()
		if pairs := len(l.caches) * (len(l.caches) - 1); !s.Healthy || len(s.Paths) != pairs {
			return fmt.Errorf("%d of %d paths are known, with problems %q", len(s.Paths), pairs, s.Problems())
		}
		for _, n := range s.Nodes {
			if n.Cache != status.Current {
				return fmt.Errorf("the cache of %s is %s", n.Name, n.Cache)
			}
		}
		return nil
	})
	return s
}

// get asks a cache for a path, and fails the test unless it gets the origin's latest version.
func (l *loopback) get(cache *daemon, path string) {
	l.t.Helper()
	r := l.client.Get(l.t.Context(), "http://"+cache.addr, path)
	if r.Err != nil || r.Stale {
		l.t.Fatalf("%s: %v", cache.name, r)
	}
}

func (l *loopback) check(err error) {
	l.t.Helper()
	if err != nil {
		l.t.Fatal(err)
	}
}
