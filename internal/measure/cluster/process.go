//go:build linux

package cluster

import (
	"context"
	"io"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"huecache/internal/lab"
)

// Process is a daemon that can be started many times.
type Process struct {
	// Binary and Args take effect at the next Start.
	Binary string
	Args   []string

	cluster     *Cluster
	name        string
	addr        netip.Addr
	metricsPort uint16
	host        func() *lab.Host
	prepare     func()
	// outage is told when the process stops or resumes its service.
	outage func(begins bool)

	cmd    *exec.Cmd // nil while it should not run
	exited chan struct{}
}

func (c *Cluster) newProcess(name string, addr netip.Addr, metricsPort uint16, host func() *lab.Host) *Process {
	p := &Process{
		Binary: c.options.Binary, cluster: c, name: name, addr: addr, metricsPort: metricsPort, host: host,
		prepare: func() {}, outage: func(bool) {},
	}
	c.t.Cleanup(func() {
		p.checkAlive()
		p.Kill()
		if lines := strings.SplitAfter(p.Log(), "\n"); c.t.Failed() && len(lines) > 1 {
			c.t.Logf("%s:\n%s", name, strings.Join(lines[max(0, len(lines)-25):], ""))
		}
	})
	return p
}

// Running reports whether the process was started, and not stopped or killed since.
func (p *Process) Running() bool { return p.cmd != nil }

// Start starts the process, and waits until it serves its metrics.
func (p *Process) Start() {
	c := p.cluster
	c.t.Helper()
	if p.Running() {
		c.t.Fatalf("%s is running already", p.name)
	}
	p.prepare()
	log, err := os.OpenFile(c.Path(p.name+".log"), os.O_APPEND|os.O_CREATE|os.O_WRONLY, 0o644)
	c.check(err)
	defer log.Close()
	metrics := netip.AddrPortFrom(netip.IPv6Unspecified(), p.metricsPort).String()
	cmd := exec.Command(p.Binary, slices.Concat(p.Args, []string{"--metrics", metrics})...)
	exited := make(chan struct{})
	cmd.Dir, cmd.Stdout, cmd.Stderr = c.Lab.Dir, log, log
	c.check(p.host().Start(cmd))
	go func() {
		defer close(exited)
		_ = cmd.Wait() // cmd.ProcessState has the result
	}()
	p.cmd, p.exited = cmd, exited
	c.Eventually(p.name+" serves its metrics", func() bool { return p.Metrics() != "" })
	p.outage(false)
}

// Kill ends the process with SIGKILL, if it is running.
func (p *Process) Kill() { p.end(syscall.SIGKILL) }

// Stop ends the process with SIGTERM, as systemd does, if it is running.
func (p *Process) Stop() {
	p.cluster.t.Helper()
	p.end(syscall.SIGTERM)
}

// Restart is Stop and Start.
func (p *Process) Restart() {
	p.cluster.t.Helper()
	p.Stop()
	p.Start()
}

func (p *Process) end(signal syscall.Signal) {
	p.cluster.t.Helper()
	if !p.Running() {
		return
	}
	p.outage(true)
	_ = p.cmd.Process.Signal(signal) // it may have ended by itself
	select {
	case <-p.exited:
		p.cmd = nil
	case <-time.After(Patience):
		p.cluster.t.Fatalf("%s outlives %v", p.name, signal)
	}
}

// Pause freezes the process with SIGSTOP. Its kernel still accepts connections.
func (p *Process) Pause() {
	p.outage(true)
	p.Signal(syscall.SIGSTOP)
}

// Resume ends a Pause.
func (p *Process) Resume() {
	p.Signal(syscall.SIGCONT)
	p.outage(false)
}

// Signal sends the running process a signal.
func (p *Process) Signal(signal syscall.Signal) {
	p.cluster.t.Helper()
	if !p.Running() {
		p.cluster.t.Fatalf("%s is not running", p.name)
	}
	p.cluster.check(p.cmd.Process.Signal(signal))
}

// checkAlive fails the test if the process has ended unasked.
func (p *Process) checkAlive() {
	p.cluster.t.Helper()
	if !p.Running() {
		return
	}
	select {
	case <-p.exited:
		state := p.cmd.ProcessState
		p.cmd = nil
		p.cluster.t.Fatalf("%s has ended with %v:\n%s", p.name, state, p.Log())
	default:
	}
}

// Log is all that the process has printed, in all its runs.
func (p *Process) Log() string {
	log, _ := os.ReadFile(p.cluster.Path(p.name + ".log")) // absent before the first start
	return string(log)
}

// Metrics is the text of /metrics, or empty if the process does not answer. It is
// read on the process's own host, and so also while that is cut off.
func (p *Process) Metrics() string {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	url := "http://" + netip.AddrPortFrom(netip.IPv6Loopback(), p.metricsPort).String() + "/metrics"
	request, _ := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	response, err := newClient(p.host()).Do(request)
	if err != nil {
		return ""
	}
	defer response.Body.Close()
	text, _ := io.ReadAll(response.Body)
	return string(text)
}

// Metric sums the samples whose lines start with a match of a regular expression,
// such as `huecache_switch_packets_total.*"arrival"`.
func (p *Process) Metric(pattern string) (sum float64) {
	for _, m := range regexp.MustCompile(`(?m)^(?:`+pattern+`).* (\S+)$`).FindAllStringSubmatch(p.Metrics(), -1) {
		value, _ := strconv.ParseFloat(m[len(m)-1], 64)
		sum += value
	}
	return sum
}
