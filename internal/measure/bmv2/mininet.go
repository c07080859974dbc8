//go:build linux

// Package bmv2 builds a lab's network in Mininet, with BMv2 switches in it.
//
// Start with mininet.go, which drives Mininet through driver.py. switch.go runs one switch.
package bmv2

import (
	"cmp"
	"context"
	_ "embed" // for the driver
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"sync"
	"syscall"
	"time"

	"huecache/internal/lab"
	"huecache/p4"
)

// Program is the BMv2 target that serves P4Runtime.
const Program = "simple_switch_grpc"

const stopTimeout = 10 * time.Second

//go:embed driver.py
var driver []byte

// Mininet makes hosts and links as lab.Lab does, and ends when its lab closes.
type Mininet struct {
	lab     *lab.Lab
	process *os.Process

	mu       sync.Mutex
	requests *json.Encoder
	answers  *json.Decoder
	names    map[*lab.Host]string // as Mininet knows them
	taken    map[string]bool
	switches map[*lab.Host]*Switch
}

// Check says what is missing of BMv2 and Mininet, and how to get it.
func Check() error {
	_, err := python()
	if _, missing := exec.LookPath(Program); missing != nil {
		err = errors.Join(fmt.Errorf("%s is not on PATH; install it as https://github.com/p4lang/behavioral-model says",
			Program), err)
	}
	return err
}

// python finds an interpreter that has Mininet. The first on PATH is often a
// virtual environment's, which lacks the distribution's packages.
var python = sync.OnceValues(func() (string, error) {
	for _, name := range []string{"/usr/bin/python3", "python3"} {
		if exec.Command(name, "-I", "-c", "import mininet").Run() == nil {
			return name, nil
		}
	}
	return "", errors.New("no python3 has Mininet; install the Debian package mininet")
})

// NewMininet starts an empty network. The prompt reads stdin, which may be nil,
// and whatever Mininet prints goes to out.
func NewMininet(l *lab.Lab, stdin io.Reader, out io.Writer) (*Mininet, error) {
	interpreter, err := python()
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp(l.Dir, "mn")
	if err != nil {
		return nil, err
	}
	err = errors.Join(os.WriteFile(filepath.Join(dir, "driver.py"), driver, 0o600),
		os.WriteFile(filepath.Join(dir, "huecache_mininet.py"), p4.Mininet(), 0o600))
	if err != nil {
		return nil, err
	}
	cmd := exec.Command(interpreter, "-B", "driver.py")
	cmd.Dir, cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = dir, stdin, out, out, time.Second
	m := &Mininet{lab: l, names: map[*lab.Host]string{}, taken: map[string]bool{}, switches: map[*lab.Host]*Switch{}}
	return m, m.start(cmd)
}

func (m *Mininet) start(cmd *exec.Cmd) error {
	// Mininet's idea of the root namespace is one of the lab's too.
	root, err := m.lab.Host("mininet")
	if err != nil {
		return err
	}
	theirRequests, requests, err := os.Pipe()
	if err != nil {
		return err
	}
	defer theirRequests.Close()
	m.lab.Defer(func() { requests.Close() })
	answers, theirAnswers, err := os.Pipe()
	if err != nil {
		return err
	}
	defer theirAnswers.Close()
	m.lab.Defer(func() { answers.Close() })
	cmd.ExtraFiles = []*os.File{theirRequests, theirAnswers}
	if err := root.Start(cmd); err != nil {
		return err
	}
	m.lab.Defer(func() {
		requests.Close()
		defer time.AfterFunc(stopTimeout, func() { _ = cmd.Process.Kill() }).Stop()
		_ = cmd.Wait()
	})
	m.process = cmd.Process
	m.requests = json.NewEncoder(requests)
	m.answers = json.NewDecoder(answers)
	return nil
}

// call needs mu.
func (m *Mininet) call(result any, method string, arguments ...any) error {
	answer := struct {
		Result any
		Error  string
	}{Result: result}
	err := m.requests.Encode(map[string]any{"method": method, "arguments": append([]any{}, arguments...)})
	if err == nil {
		err = m.answers.Decode(&answer)
	}
	if err != nil {
		return fmt.Errorf("mininet has stopped: %w", err)
	}
	if answer.Error != "" {
		return fmt.Errorf("mininet: %s", answer.Error)
	}
	return nil
}

var notInName = regexp.MustCompile(`[^A-Za-z0-9]+`)

// freeName makes one word of a name, since Mininet's prompt reads it as a
// command. It needs mu.
func (m *Mininet) freeName(name string) string {
	word := cmp.Or(notInName.ReplaceAllString(name, "_"), "node")
	free := word
	for i := 2; m.taken[free]; i++ {
		free = fmt.Sprintf("%s_%d", word, i)
	}
	m.taken[free] = true
	return free
}

func (m *Mininet) adopt(name, word string, pid int) (*lab.Host, error) {
	h, err := m.lab.Adopt(name, pid)
	if err == nil {
		m.names[h] = word
	}
	return h, err
}

// Name is what Mininet's prompt calls a host.
func (m *Mininet) Name(h *lab.Host) string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.names[h]
}

// Host adds a host.
func (m *Mininet) Host(name string) (*lab.Host, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	word, pid := m.freeName(name), 0
	if err := m.call(&pid, "host", word); err != nil {
		return nil, err
	}
	return m.adopt(name, word, pid)
}

// Router adds a host that forwards.
func (m *Mininet) Router(name string) (*lab.Host, error) {
	h, err := m.Host(name)
	if err != nil {
		return nil, err
	}
	return h, errors.Join(h.Sysctl("net/ipv6/conf/all/forwarding", "1"), h.Sysctl("net/ipv4/ip_forward", "1"))
}

// Connect adds a link, and returns a's end. An MTU of 0 means 1500.
func (m *Mininet) Connect(a *lab.Host, nameA string, b *lab.Host, nameB string, mtu int) (*lab.Port, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.lab.ConnectWith(a, nameA, b, nameB, func(near *lab.Port) error {
		ports := [2]*lab.Port{near, near.Peer}
		var (
			ends    [2]map[string]string
			numbers [2]uint16
		)
		for i, p := range ports {
			ends[i] = map[string]string{"node": m.names[p.Host], "name": p.Name, "mac": p.MAC.String()}
		}
		if err := m.call(&numbers, "link", ends, mtu); err != nil {
			return err
		}
		for i, p := range ports {
			if s := m.switches[p.Host]; s != nil {
				s.ports[numbers[i]] = p
			}
		}
		return nil
	})
}

// Prompt runs Mininet's prompt until the user leaves it. If ctx ends first, so
// does the network.
func (m *Mininet) Prompt(ctx context.Context) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	defer context.AfterFunc(ctx, func() { _ = m.process.Signal(syscall.SIGTERM) })()
	err := m.call(nil, "prompt")
	return cmp.Or(ctx.Err(), err)
}
