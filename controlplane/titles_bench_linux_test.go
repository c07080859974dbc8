package controlplane

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/prometheus/procfs"

	"huecache/internal/address"
	"huecache/internal/cache/agent"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/steer"
	"huecache/internal/directory"
	"huecache/internal/protocol/nodeapi"
	"huecache/internal/testenv"
)

// titleBench is a controller in a process of its own, so that its CPU and memory are known. Its
// switches and caches are in this one, and speak the real protocols over loopback.
type titleBench struct {
	*rig
	process *os.Process
	file    string
	text    string // of the configuration, without its titles
	address string
	random  *rand.Rand

	writes atomic.Int64
	mu     sync.Mutex
	// written has the time of the last write of each title that is being timed.
	written map[address.Hash]time.Time
}

// countingSwitch keeps no content entries, since a hundred full tables would not fit beside the controller.
type countingSwitch struct {
	*steer.Memory
	bench *titleBench
}

func (s countingSwitch) Write(updates []steer.Update) []error {
	if len(updates) == 0 || updates[0].Key.Table != steer.ContentTable {
		return s.Memory.Write(updates)
	}
	s.bench.writes.Add(int64(len(updates)))
	s.bench.mu.Lock()
	defer s.bench.mu.Unlock()
	now := time.Now()
	if s.bench.written != nil {
		for _, u := range updates {
			s.bench.written[u.Key.Hash] = now
		}
	}
	return nil
}

// newTitleBench joins the nodes as a ring with chords.
func newTitleBench(b *testing.B, nodes int) *titleBench {
	t := &titleBench{rig: newAutoRig(b, 0, 0), random: rand.New(rand.NewPCG(1, 1))}
	t.ctx, t.locates, t.file = context.Background(), true, filepath.Join(b.TempDir(), "controller.yaml")
	loopback := func() net.Listener {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		t.must(err)
		return l
	}
	reserved := loopback()
	t.address = reserved.Addr().String()
	links, list := "links:\n", "nodes:\n"
	for id := 1; id <= nodes; id++ {
		server, l := p4rt.NewServer(countingSwitch{steer.NewMemory(2 << 20), t}, p4rt.DefaultDeviceID), loopback()
		go server.Serve(l) //nolint:errcheck // it ends only through Stop
		b.Cleanup(server.Stop)
		list += fmt.Sprintf("  - {name: n%d, id: %[1]d, capacity: 1TB, egress: %t, switch: {address: %q}}\n",
			id, id == 1, l.Addr())
		for _, other := range []int{id%nodes + 1, (id+1+t.random.IntN(nodes-3))%nodes + 1} {
			links += fmt.Sprintf("  - {a: n%d, b: n%d, delay_ms: 1}\n", id, other)
		}
	}
	t.text = "listen: " + t.address + "\nhealth: {timeout: 60s}\n" + links + list
	t.must(os.WriteFile(t.file, []byte(t.text+"titles: {writes_per_second: 100000000}\n"), 0o600))
	reserved.Close()

	binary := filepath.Join(b.TempDir(), "huecache")
	t.must(exec.Command("go", "build", "-C", testenv.Repo(), "-o", binary, "./cmd/huecache").Run())
	cmd := exec.CommandContext(b.Context(), binary, "controller", "--config", t.file)
	t.must(cmd.Start())
	b.Cleanup(func() { _ = cmd.Wait() }) // it has been killed
	t.process = cmd.Process
	for id := 1; id <= nodes; id++ {
		cache := t.startCache(id, agent.Config{Controllers: []string{t.address}, Dial: dialTCP})
		cache.titles.mu.Lock()
		cache.titles.deaf = true
		cache.titles.mu.Unlock()
	}
	t.until("all caches share the homes", func() bool {
		n := t.caches[1].current().Directory
		return n != nil && len(n.Peers) == nodes && !slices.ContainsFunc(n.Peers, func(p directory.Peer) bool {
			return p.Plain
		})
	})
	t.awaitQuiet()
	return t
}

// awaitQuiet returns once no switch has had a write for two seconds.
func (t *titleBench) awaitQuiet() {
	for before := int64(-1); t.writes.Load() != before; time.Sleep(2 * time.Second) {
		before = t.writes.Load()
	}
}

// move gives a title one to three keepers at random.
func (t *titleBench) move(title int) {
	keepers := make([]address.Node, 1+t.random.IntN(3))
	for i := range keepers {
		keepers[i] = address.Node(1 + t.random.IntN(len(t.caches)))
	}
	t.locateAt(title, 1e9*t.random.Float32(), keepers)
}

func (t *titleBench) usage() (cpuSeconds float64, residentBytes int) {
	process, err := procfs.NewProc(t.process.Pid)
	t.must(err)
	stat, err := process.Stat()
	t.must(err)
	return stat.CPUTime(), stat.ResidentMemory()
}

// BenchmarkTitles gives 100 nodes a million located titles, and then moves 500 of them a second under the
// default budget. A delay runs from a home's news to the last switch's write. It takes some minutes.
func BenchmarkTitles(b *testing.B) {
	const nodes, titles, perTick, ticks = 100, 1_000_000, 25, 600
	t := newTitleBench(b, nodes)
	for title := range titles {
		t.move(title)
		if title%100_000 == 99_999 {
			t.awaitQuiet()
		}
	}
	var s Status
	t.must(nodeapi.Operator{Controllers: []string{t.address}}.Status(t.ctx, &s))
	if s.Titles.Located != titles {
		b.Fatalf("%d titles are located", s.Titles.Located)
	}
	b.ReportMetric(float64(t.writes.Load())/nodes, "entries/switch")
	t.must(os.WriteFile(t.file, []byte(t.text), 0o600))
	t.must(t.process.Signal(syscall.SIGHUP))
	time.Sleep(5 * time.Second)
	t.awaitQuiet()

	t.mu.Lock()
	t.written = map[address.Hash]time.Time{}
	t.mu.Unlock()
	moved, order := map[address.Hash]time.Time{}, t.random.Perm(titles)
	cpuBefore, _ := t.usage()
	writesBefore, start, clock := t.writes.Load(), time.Now(), time.Tick(directory.Tick)
	for batch := range slices.Chunk(order[:perTick*ticks], perTick) {
		<-clock
		for _, title := range batch {
			moved[hashOf(title)] = time.Now()
			t.move(title)
		}
	}
	cpu, resident := t.usage()
	seconds := time.Since(start).Seconds()
	t.awaitQuiet()

	var delays []time.Duration
	for title, at := range t.written {
		delays = append(delays, at.Sub(moved[title]))
	}
	slices.Sort(delays)
	b.ReportMetric(float64(len(moved))/seconds, "changes/s")
	b.ReportMetric(float64(t.writes.Load()-writesBefore)/nodes/seconds, "writes/s/switch")
	b.ReportMetric((cpu-cpuBefore)/seconds, "cores")
	b.ReportMetric(float64(resident>>20), "resident-MiB")
	b.ReportMetric(float64(delays[len(delays)/2].Milliseconds()), "median-ms")
	b.ReportMetric(float64(delays[len(delays)*99/100].Milliseconds()), "p99-ms")
	b.ReportMetric(0, "ns/op")
}
