package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"huecache/internal/address"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/xdp"
	"huecache/internal/lab"
	"huecache/internal/lab/labtest"
	"huecache/internal/measure/bmv2"
	"huecache/internal/testenv"
	"huecache/internal/tools/entries"
	"huecache/internal/tools/tracing"
)

// liveSwitch is node 1 of three. Its port ethN leads to node N's pool, and frames come in by eth4.
type liveSwitch struct {
	*testing.T
	isXDP   bool
	address string
	host    *lab.Host
	dir     string
	// ports are the switch's, and sockets are at their far ends.
	ports   []*lab.Port
	sockets []unix.PollFd
}

const (
	livePorts = 4
	// liveEntries are those of a whole switch.
	liveEntries = "site fd68:7565:cac4::/48 node=1\nnodes 1\nnodes 2\nnodes 3\ncontent /film node=2\n"
)

type connector func(a *lab.Host, nameA string, b *lab.Host, nameB string, mtu int) (*lab.Port, error)

// onBothBackEnds runs a test on a switch of each kind that has no pipeline yet.
func onBothBackEnds(t *testing.T, test func(*liveSwitch)) {
	t.Run("xdp", func(t *testing.T) { test(startXDP(t)) })
	t.Run("bmv2", func(t *testing.T) { test(startBMv2(t)) })
}

func (s *liveSwitch) connect(wire *lab.Host, connect connector) {
	for i := 1; i <= livePorts; i++ {
		name := fmt.Sprint("eth", i)
		port := labtest.Must(connect(s.host, name, wire, name, 0))
		succeed(s.T, wire.Sysctl("net/ipv6/conf/"+name+"/disable_ipv6", "1"))
		if i < livePorts {
			succeed(s.T, port.Route(address.DefaultSite.Pool(address.Node(i))))
		}
		s.ports = append(s.ports, port)
		s.sockets = append(s.sockets, unix.PollFd{Fd: int32(labtest.PacketSocket(s, port.Peer)), Events: unix.POLLIN})
	}
}

func startXDP(t *testing.T) *liveSwitch {
	l := labtest.New(t)
	s := &liveSwitch{T: t, isXDP: true, host: labtest.Must(l.Router("switch")), dir: t.TempDir()}
	s.address = "unix:" + filepath.Join(l.Dir, "p4rt")
	s.connect(labtest.Must(l.Host("wire")), l.Connect)
	pass := labtest.Must(xdp.LoadPass())
	defer pass.Close()
	for _, port := range s.ports {
		succeed(t, port.Peer.AttachXDP(pass))
	}
	cmd := exec.Command("huecache", "switch", "--interface", "eth1,eth2,eth3,eth4", "--mode", "native",
		"--pin-dir", filepath.Join(labtest.Must(l.BPFFS()), "pins"), "--content-entries", "1024", "--flows", "1024",
		"--probe-mtu=false", "--listen", s.address)
	succeed(t, s.host.Start(cmd))
	t.Cleanup(func() {
		succeed(t, cmd.Process.Kill())
		_ = cmd.Wait()
	})
	testenv.Eventually(s, "the switch answers", func() bool {
		_, err := s.try("table", "count")
		return errors.Is(err, p4rt.ErrNoPipeline)
	})
	return s
}

func startBMv2(t *testing.T) *liveSwitch {
	testenv.P4Program(t, bmv2.Program)
	testenv.Program(t, "mn")
	net := labtest.Must(bmv2.NewMininet(labtest.New(t), nil, os.Stderr))
	process := labtest.Must(net.Switch("switch"))
	s := &liveSwitch{T: t, host: process.Host, address: process.Address, dir: t.TempDir()}
	s.connect(labtest.Must(net.Host("wire")), net.Connect)
	routes := &steer.Tables{Routes: labtest.Must(process.KernelRoutes())}
	var text bytes.Buffer
	succeed(t, new(entries.Names).WriteText(&text, routes.Entries()))
	s.file("routes", text.String())
	succeed(t, process.Start())
	return s
}

func (s *liveSwitch) file(name, text string) string {
	path := filepath.Join(s.dir, name)
	succeed(s.T, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// load loads a file, and on BMv2 the routes that XDP has from its kernel.
func (s *liveSwitch) load(path string, flags ...string) string {
	s.Helper()
	out := s.do(append([]string{"table", "load", path}, flags...)...)
	if !s.isXDP {
		s.do("table", "load", filepath.Join(s.dir, "routes"))
	}
	return out
}

// inProcess runs a command, and returns its standard output.
func inProcess(t *testing.T, args ...string) (string, error) {
	var stdout strings.Builder
	err := run(t.Context(), &env{stdin: strings.NewReader(""), stdout: &stdout, stderr: t.Output()}, args)
	return stdout.String(), err
}

func (s *liveSwitch) try(args ...string) (string, error) {
	return inProcess(s.T, append(args, "--switch", s.address)...)
}

func (s *liveSwitch) do(args ...string) string {
	s.Helper()
	out, err := s.try(args...)
	if err != nil {
		s.Fatalf("%s: %v", args, err)
	}
	return out
}

func (s *liveSwitch) decode(result any, args ...string) {
	s.Helper()
	succeed(s.T, json.Unmarshal([]byte(s.do(append(args, "--json")...)), result))
}

// segment is a frame for the switch, from a port of the client to a path's content address.
func (s *liveSwitch) segment(path string, port uint16, flags string) []byte {
	return s.addressed(tracing.Segment{
		Source:      netip.AddrPortFrom(netip.MustParseAddr(traceSource6), port),
		Destination: netip.AddrPortFrom(address.DefaultSite.Addr(address.Content{Hash: address.HashKey(path)}), 80),
		Flags:       flags,
	})
}

func (s *liveSwitch) addressed(segment tracing.Segment) []byte {
	return slices.Concat(s.ports[livePorts-1].MAC, labtest.Must(segment.Frame())[6:])
}

// send returns the frame that comes out, and the number of its port.
func (s *liveSwitch) send(frame []byte) (port int, out []byte) {
	s.Helper()
	labtest.Must(unix.Write(int(s.sockets[livePorts-1].Fd), frame))
	testenv.Eventually(s, "a frame comes out", func() bool {
		_, _ = unix.Poll(s.sockets, 100) // an interrupted poll is repeated
		for i, socket := range s.sockets {
			if socket.Revents == 0 {
				continue
			}
			out = make([]byte, 2048)
			port, out = i+1, out[:labtest.Must(unix.Read(int(socket.Fd), out))]
			// An XDP switch's kernel sends multicasts of its own.
			if out[0]&1 == 0 {
				return true
			}
		}
		return false
	})
	return port, out
}
