//go:build linux

package bmv2_test

import (
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"huecache/internal/address"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/steer/cases"
	"huecache/internal/lab/labtest"
	"huecache/loader"
)

const benchEntries = 50_000

// newXDPRig is newRig for the XDP switch, whose next hops are the kernel's.
func newXDPRig(t testing.TB) *rig {
	l := labtest.New(t)
	r, host, wire := new(rig), labtest.Must(l.Router("switch")), labtest.Must(l.Host("wire"))
	config := loader.Config{Mode: "generic", PinDir: filepath.Join(labtest.Must(l.BPFFS()), "pins")}
	check(t, wire.Sysctl("net/ipv6/conf/default/router_solicitations", "0"))
	for port := range inPort {
		name := fmt.Sprint("eth", port+1)
		near := labtest.Must(l.Connect(host, name, wire, name, 0))
		check(t, host.Netlink.LinkSetHardwareAddr(near.Link, cases.SwitchMAC[:]))
		check(t, near.SetUp(true)) // a new address costs the port its neighbours
		check(t, near.Route(cases.Site.Pool(address.Node(port+1))))
		config.Interfaces = append(config.Interfaces, name)
		r.sockets = append(r.sockets, unix.PollFd{Fd: int32(labtest.PacketSocket(t, near.Peer)), Events: unix.POLLIN})
	}
	var s *loader.Switch
	check(t, host.Do(func() (err error) { s, err = loader.Open(config); return err }))
	socket, served := filepath.Join(l.Dir, "p4rt"), make(chan error)
	listener := labtest.Must(net.Listen("unix", socket))
	ctx, stop := context.WithCancel(context.Background())
	go func() { served <- s.Serve(ctx, listener) }()
	t.Cleanup(func() { stop(); check(t, <-served); s.Close() })
	r.address = "unix:" + socket
	return r
}

var backends = []struct {
	name  string
	start func(testing.TB) *rig
}{{"bmv2", newRig}, {"xdp", newXDPRig}}

func benchHash(i int) address.Hash { return address.MinHash + address.Hash(i)*0xfff_fff1 }

// BenchmarkWrite inserts content entries over P4Runtime, into an empty switch.
func BenchmarkWrite(b *testing.B) {
	for _, backend := range backends {
		for _, n := range []int{benchEntries, 1_000_000} {
			if backend.name == "bmv2" && n > p4rt.BMv2Size(steer.ContentTable) {
				continue
			}
			b.Run(fmt.Sprintf("%s/entries=%d", backend.name, n), func(b *testing.B) {
				updates := make([]steer.Update, n)
				for i := range updates {
					updates[i].Entry = steer.NewContentEntry(benchHash(i), 2).Entry()
				}
				for b.Loop() {
					b.StopTimer()
					r := backend.start(b).connect(b)
					b.StartTimer()
					check(b, r.client.Write(b.Context(), updates))
				}
				b.ReportMetric(float64(n*b.N)/b.Elapsed().Seconds(), "entries/s")
			})
		}
	}
}

// BenchmarkPackets sends frames through a switch between packet sockets, and
// counts them as they come out. Every stage but pinned sees a new flow in each.
func BenchmarkPackets(b *testing.B) {
	for _, backend := range backends {
		b.Run(backend.name, func(b *testing.B) {
			r, tables := backend.start(b).connect(b), smallTables()
			for i := range benchEntries {
				tables.Content = append(tables.Content, steer.NewContentEntry(benchHash(i), 2))
			}
			for color := range address.MaxColors {
				tables.Colors = append(tables.Colors,
					steer.ColorRule{Value: 1 << color, Mask: 1 << color, Priority: int32(color + 1), Node: 2})
			}
			tables.Partitions = steer.PartitionRange(1, 1, 4095, 2)
			if backend.name == "xdp" {
				tables.Routes = nil
			}
			r.load(b, tables)
			flows := 0
			for _, stage := range []steer.Counter{steer.Pinned, steer.Content, steer.Pool, steer.Color, steer.Partition,
				steer.Miss, steer.Arrival} {
				b.Run(stage.String(), func(b *testing.B) {
					before := labtest.Must(r.client.Counters(b.Context()))
					b.ResetTimer()
					for i := range b.N + inFlight {
						flows++
						if i < b.N {
							r.send(b, stageFrame(stage, flows))
						}
						if i >= inFlight {
							r.arrives(b)
						}
					}
					b.StopTimer()
					if got := labtest.Must(r.client.Counters(b.Context())).Since(
						before); int(got[stage].Packets) < b.N-pinnedFlows {
						b.Fatalf("%d frames counted as %v", b.N, got.Packets())
					}
					b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "packets/s")
				})
			}
		})
	}
}

const pinnedFlows = 1024

func stageFrame(stage steer.Counter, flow int) []byte {
	dst := address.Content{Hash: 0x8000_0000_0000 + address.Hash(flow)}
	switch stage {
	case steer.Pinned:
		flow %= pinnedFlows // misses, which always take pins
		dst.Hash = 0x9000_0000_0000 + address.Hash(flow)
	case steer.Content:
		dst.Hash = benchHash(flow % benchEntries)
	case steer.Pool:
		dst.Node = 2
	case steer.Color:
		dst.Mask = 1 << (flow % address.MaxColors)
	case steer.Partition:
		dst.Class = 1
	}
	source := client.As16()
	binary.BigEndian.PutUint32(source[12:], uint32(flow))
	frame := tcp(netip.AddrFrom16(source), cases.Site.Addr(dst), 1, syn)
	if stage == steer.Arrival {
		return slices.Concat(frame[:18], []byte{0, 60, 41, 64}, cases.Site.Host(2).AsSlice(),
			cases.Site.Host(1).AsSlice(), frame[14:])
	}
	return frame
}
