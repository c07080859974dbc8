//go:build linux

package testbed

import (
	"errors"
	"fmt"
	"net/http/httptrace"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"huecache/controlplane"
	"huecache/internal/inputs/topology"
	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
	"huecache/internal/measure/rig"
	"huecache/solver"
)

// tapped puts a relay into each link between switches, which sees every frame and holds it back.
type tapped struct {
	backend
	t     testing.TB
	delay time.Duration
}

func tap(t testing.TB, delay time.Duration) (backendName string) {
	backends["tapped"] = func(n *network) (backend, error) {
		b, err := newXDPBackend(n)
		return &tapped{b, t, delay}, err
	}
	t.Cleanup(func() { delete(backends, "tapped") })
	return "tapped"
}

func (b *tapped) Connect(x *lab.Host, nameX string, y *lab.Host, nameY string, mtu int) (*lab.Port, error) {
	// A link with a router in it is two veths, of which the second gets the relay.
	if !strings.HasPrefix(nameY, "p") && nameY != "eth1" {
		return b.backend.Connect(x, nameX, y, nameY, mtu)
	}
	wire := labtest.Must(b.Host("wire-" + x.Name + nameX))
	near := labtest.Must(b.backend.Connect(x, nameX, wire, "x", mtu))
	far := labtest.Must(b.backend.Connect(y, nameY, wire, "y", mtu))
	ends := [2]*os.File{b.open(near.Peer), b.open(far.Peer)}
	go b.relay(ends[0], ends[1])
	go b.relay(ends[1], ends[0])
	near.Peer, far.Peer = far, near
	return near, nil
}

func (b *tapped) open(port *lab.Port) *os.File {
	fd := labtest.Must(unix.Dup(labtest.PacketSocket(b.t, port)))
	if err := errors.Join(unix.SetNonblock(fd, true),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 1<<24),
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1)); err != nil {
		b.t.Fatal(err)
	}
	f := os.NewFile(uintptr(fd), port.Name)
	b.t.Cleanup(func() { f.Close() })
	return f
}

func (b *tapped) relay(from, to *os.File) {
	type held struct {
		frame []byte
		due   time.Time
	}
	queue := make(chan held, 1<<12)
	defer close(queue)
	go func() {
		for h := range queue {
			time.Sleep(time.Until(h.due))
			_, _ = to.Write(h.frame) // a wire may lose frames
		}
	}()
	for {
		frame := make([]byte, 2048)
		n, err := from.Read(frame)
		if err != nil {
			return
		}
		queue <- held{frame[:n], time.Now().Add(b.delay)}
	}
}

// BenchmarkFirstByte times misses at one corner of a triangle whose links each take
// 5 ms one way, with the origin behind another corner.
func BenchmarkFirstByte(b *testing.B) {
	triangle := labtest.Must(topology.Parse("net.csv", []byte("a,b,delay_ms\na,b,5\nb,c,5\na,c,5\n"),
		topology.Options{}))
	// Before its first plan, a paper's strategy leaves each cache alone.
	for name, strategy := range map[string]solver.Strategy{"independent": solver.HA, "auto": solver.Auto} {
		b.Run(name, func(b *testing.B) {
			c := &Config{
				Topology: triangle, Origins: []string{"a"}, Strategy: strategy, Mode: "generic",
				Backend: tap(b, 5*time.Millisecond),
			}
			n := startFor(b, c, setup{capacity: 1 << 28, controller: func(c *controlplane.Config) {
				c.Keys.Groups = []string{titleGroup}
			}})
			firstByte := func(at *node, o rig.Object) float64 {
				var took time.Duration
				start := time.Now()
				ctx := httptrace.WithClientTrace(b.Context(),
					&httptrace.ClientTrace{GotFirstResponseByte: func() { took = time.Since(start) }})
				if err := at.get(ctx, o); err != nil {
					b.Fatal(err)
				}
				return 1000 * took.Seconds()
			}
			// A title is located soon after its first viewer. The second comes a while later.
			secondViewer := func(i int) float64 {
				segment := func(number int) rig.Object {
					return rig.NewObject(fmt.Sprintf("title%d-%d", i, number), 70_000)
				}
				firstByte(n.nodes[2], segment(0))
				firstByte(n.nodes[2], segment(1))
				time.Sleep(500 * time.Millisecond)
				return firstByte(n.nodes[1], segment(0))
			}
			var first, second, located float64
			for i := 0; b.Loop(); i++ {
				o := rig.NewObject(fmt.Sprint(i), 1000)
				first += firstByte(n.nodes[2], o)
				second += firstByte(n.nodes[1], o)
				located += secondViewer(i)
			}
			b.ReportMetric(first/float64(b.N), "ms/new")
			b.ReportMetric(second/float64(b.N), "ms/held-elsewhere")
			b.ReportMetric(located/float64(b.N), "ms/located")
		})
	}
}

// BenchmarkDirectoryTraffic gives the bytes of the directory's frames, with all their
// headers and acknowledgements, over those of 100 kB objects sent to clients.
func BenchmarkDirectoryTraffic(b *testing.B) {
	for name, contents := range map[string]string{"zipf": "alpha=0.8,contents=3000",
		"misses": "alpha=0.01,contents=1e5"} {
		b.Run(name, func(b *testing.B) {
			c := &Config{Workload: "zipf:requests=4000,size=100KB," + contents}
			n := startFor(b, c, setup{capacity: 10 << 20})
			s, clients := labtest.Must(c.script()), new(tally)
			for b.Loop() {
				for _, r := range s.requests {
					clients.add(n.nodes[r.node].get(b.Context(), s.objects[r.object]))
				}
			}
			var wire int64
			for _, at := range n.nodes {
				wire += directoryWireBytes(b, at)
			}
			b.ReportMetric(100*float64(wire)/float64(clients.requests*100_000), "%-of-content")
		})
	}
}

// directoryWireBytes reads the kernel's counts for a node's links, which are the
// connections to peers that have brought it next to nothing for each segment.
func directoryWireBytes(b *testing.B, at *node) (bytes int64) {
	const headers = 14 + 40 + 40 + 32 // Ethernet, the tunnel, IPv6, and TCP with timestamps
	var sockets []*netlink.InetDiagTCPInfoResp
	if err := at.cacheHost.Do(func() (err error) {
		sockets, err = netlink.SocketDiagTCPInfo(unix.AF_INET6)
		return err
	}); err != nil {
		b.Fatal(err)
	}
	for _, s := range sockets {
		if t := s.TCPInfo; t != nil && s.InetDiagMsg.ID.DestinationPort == peerPort &&
			t.Bytes_received < 500*uint64(t.Segs_in) {
			bytes += int64(t.Bytes_sent+t.Bytes_received) + headers*int64(t.Segs_in+t.Segs_out)
		}
	}
	if bytes == 0 {
		b.Fatal("no link was found")
	}
	return bytes
}
