//go:build linux

package cluster

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
	"gonum.org/v1/gonum/stat"
)

// idleSettle lets the work of joining pass. idleWindow covers the rarest routine message twice.
const idleSettle, idleWindow = 3 * time.Second, 20 * time.Second

// usage is what some processes have used so far.
type usage struct {
	cpu         time.Duration
	connections map[uint32]traffic // by inode
}

// traffic is what a connection has sent and received. The bytes include TLS, and not TCP's headers.
type traffic struct{ bytes, packets uint64 }

// BenchmarkIdleNetwork measures what a node and the controller cost while no client asks for anything.
// It takes two minutes:
//
//	go test ./internal/measure/cluster -run '^$' -bench IdleNetwork -benchtime 1x
func BenchmarkIdleNetwork(b *testing.B) {
	var sizes []float64
	figures := map[string][]float64{} // by unit, with one for each size
	for _, size := range []int{3, 10, 24, 40} {
		b.Run(fmt.Sprint(size, "-nodes"), func(b *testing.B) {
			sizes = append(sizes, float64(size))
			for unit, value := range measureIdle(b, size) {
				figures[unit] = append(figures[unit], value)
				b.ReportMetric(value, unit)
			}
			b.ReportMetric(0, "ns/op")
		})
	}
	// A node's work grows with its peers, and the controller's with its nodes, so each is fitted by a line.
	b.Run("100-nodes-extrapolated", func(b *testing.B) {
		if len(sizes) < 2 {
			b.Skip("it needs the figures of two sizes")
		}
		for unit, values := range figures {
			fixed, perNode := stat.LinearRegression(sizes, values, nil, false)
			b.ReportMetric(fixed+100*perNode, unit)
		}
		b.ReportMetric(0, "ns/op")
	})
}

// measureIdle returns the figures of the controller and of the mean node, by unit.
func measureIdle(b *testing.B, size int) map[string]float64 {
	l := newLoopback(b, "", slices.Repeat([]string{"127.0.0.1:0"}, size)...)
	time.Sleep(idleSettle)
	groups := map[string][]*daemon{"controller": {l.controller}, "node": l.caches}
	before := map[string]usage{}
	began := time.Now()
	for role, daemons := range groups {
		before[role] = l.usageOf(daemons)
	}
	time.Sleep(idleWindow)
	seconds := time.Since(began).Seconds()
	figures := map[string]float64{}
	for role, daemons := range groups {
		from, to, count := before[role], l.usageOf(daemons), float64(len(daemons))
		figures[role+"-%core"] = 100 * (to.cpu - from.cpu).Seconds() / seconds / count
		figures[role+"-connections"] = float64(len(to.connections)) / count
		for inode, total := range to.connections {
			earlier := from.connections[inode]
			figures[role+"-B/s"] += float64(total.bytes-earlier.bytes) / seconds / count
			figures[role+"-packets/s"] += float64(total.packets-earlier.packets) / seconds / count
		}
	}
	if s := l.status(); !s.Healthy {
		b.Errorf("the idle network has problems: %q", s.Problems())
	}
	return figures
}

// usageOf reads the scheduler's and TCP's own counters.
func (l *loopback) usageOf(daemons []*daemon) (u usage) {
	u.connections = map[uint32]traffic{}
	inodes := map[uint32]bool{}
	for _, d := range daemons {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", d.cmd.Process.Pid))
		for _, thread := range threads {
			text, err := os.ReadFile(thread)
			l.check(err)
			var running time.Duration
			_, err = fmt.Sscan(string(text), &running)
			l.check(err)
			u.cpu += running
		}
		files, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", d.cmd.Process.Pid))
		for _, file := range files {
			target, _ := os.Readlink(file) // one that has just been closed is no socket
			var inode uint32
			if _, err := fmt.Sscanf(target, "socket:[%d]", &inode); err == nil {
				inodes[inode] = true
			}
		}
	}
	sockets, err := netlink.SocketDiagTCPInfo(unix.AF_INET)
	l.check(err)
	for _, s := range sockets {
		if inodes[s.InetDiagMsg.INode] && s.InetDiagMsg.State == netlink.TCP_ESTABLISHED {
			u.connections[s.InetDiagMsg.INode] = traffic{
				bytes:   s.TCPInfo.Bytes_acked + s.TCPInfo.Bytes_received,
				packets: uint64(s.TCPInfo.Segs_out) + uint64(s.TCPInfo.Segs_in),
			}
		}
	}
	return u
}
