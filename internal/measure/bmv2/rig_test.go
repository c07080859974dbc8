//go:build linux

package bmv2_test

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	config "github.com/p4lang/p4runtime/go/p4/config/v1"
	pb "github.com/p4lang/p4runtime/go/p4/v1"
	"golang.org/x/sys/unix"
	"google.golang.org/protobuf/encoding/prototext"

	"huecache/internal/address"
	"huecache/internal/dataplane/p4rt"
	"huecache/internal/dataplane/p4rt/p4rttest"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/steer/cases"
	"huecache/internal/dataplane/steer/model"
	"huecache/internal/lab/labtest"
	"huecache/internal/measure/bmv2"
	"huecache/internal/testenv"
	"huecache/p4"
)

const (
	patience = 60 * time.Second
	// inPort follows the ports that next hops use.
	inPort = cases.Ports + 1
	// inFlight frames keep BMv2 busy, and fit its queues.
	inFlight = 16
)

func newMininet(t testing.TB) *bmv2.Mininet {
	testenv.P4Program(t, bmv2.Program)
	testenv.Program(t, "mn")
	return labtest.Must(bmv2.NewMininet(labtest.New(t), nil, os.Stderr))
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// rig is a switch with a packet socket at the far end of each port.
type rig struct {
	*bmv2.Switch
	address string
	sockets []unix.PollFd // port 1 first
	client  *p4rt.Client
	loaded  map[steer.Key]steer.Action
	counted steer.Counters
}

func newRig(t testing.TB) *rig {
	net := newMininet(t)
	r, wire := &rig{Switch: labtest.Must(net.Switch("switch"))}, labtest.Must(net.Host("wire"))
	for port := range inPort {
		name := "eth" + string(rune('1'+port))
		far := labtest.Must(net.Connect(wire, name, r.Host, name, 9000))
		check(t, wire.Sysctl("net/ipv6/conf/"+name+"/disable_ipv6", "1"))
		check(t, r.Host.Sysctl("net/ipv6/conf/"+name+"/disable_ipv6", "1"))
		r.sockets = append(r.sockets, unix.PollFd{Fd: int32(labtest.PacketSocket(t, far)), Events: unix.POLLIN})
	}
	check(t, r.Start())
	r.address = r.Address
	return r
}

func (r *rig) connect(t testing.TB) *rig {
	r.client = labtest.Must(p4rt.Dial(t.Context(), p4rt.Config{Address: r.address, Election: p4rt.ElectionID{Low: 1}}))
	t.Cleanup(func() { r.client.Close() })
	labtest.Must(r.client.EnsurePipeline(t.Context()))
	return r
}

// install replaces the program, and with it all tables, registers and counters.
func (r *rig) install(t testing.TB, program []byte) { r.installWith(t, program, p4.Info()) }

func (r *rig) installWith(t testing.TB, program, infoText []byte) {
	conn := labtest.Must(p4rt.Config{Address: r.address}.Connect())
	defer conn.Close()
	info := new(config.P4Info)
	check(t, prototext.Unmarshal(infoText, info))
	labtest.Must(pb.NewP4RuntimeClient(conn).SetForwardingPipelineConfig(t.Context(),
		&pb.SetForwardingPipelineConfigRequest{
			DeviceId: p4rt.DefaultDeviceID, ElectionId: &pb.Uint128{Low: 1},
			Action: pb.SetForwardingPipelineConfigRequest_VERIFY_AND_COMMIT,
			Config: &pb.ForwardingPipelineConfig{P4Info: info, P4DeviceConfig: program},
		}))
	r.loaded, r.counted = nil, steer.Counters{}
}

func (r *rig) load(t testing.TB, tables *steer.Tables) {
	var remove, add []steer.Update
	next := map[steer.Key]steer.Action{}
	for e := range tables.Entries() {
		next[e.Key] = e.Action
		if old, ok := r.loaded[e.Key]; !ok || old != e.Action {
			add = append(add, steer.Update{Op: steer.Insert, Entry: e})
		}
	}
	for key, old := range r.loaded {
		if action, ok := next[key]; !ok || action != old {
			remove = append(remove, steer.Update{Op: steer.Delete, Entry: steer.Entry{Key: key}})
		}
	}
	check(t, r.client.Write(t.Context(), remove))
	check(t, r.client.Write(t.Context(), add))
	r.loaded = next
}

func (r *rig) send(t testing.TB, frame []byte) {
	_, err := unix.Write(int(r.sockets[inPort-1].Fd), frame)
	check(t, err)
}

// receive returns port 0 if no frame comes in time.
func (r *rig) receive(t testing.TB, wait time.Duration) (port int, frame []byte) {
	_, err := unix.Poll(r.sockets, int(wait.Milliseconds()))
	if errors.Is(err, unix.EINTR) {
		return r.receive(t, wait)
	}
	check(t, err)
	i := slices.IndexFunc(r.sockets, func(s unix.PollFd) bool { return s.Revents != 0 })
	if i < 0 {
		return 0, nil
	}
	return i + 1, labtest.Must(labtest.ReadFrame(int(r.sockets[i].Fd)))
}

func (r *rig) arrives(t testing.TB) {
	if port, _ := r.receive(t, patience); port == 0 {
		t.Fatal("a frame was lost")
	}
}

// process waits for a frame only where one is expected. One that comes out late
// all the same is taken for the next frame's output, and fails that.
func (r *rig) process(t testing.TB, frame []byte, expected bool) (result model.Result, port int) {
	r.send(t, frame)
	if expected {
		port, result.Frame = r.receive(t, patience)
	}
	result.Counted = r.newCounts(t, len(frame))
	if !expected {
		port, result.Frame = r.receive(t, 0)
	}
	switch port {
	case 0:
		result.Verdict = model.Drop
	case inPort:
		result.Verdict = model.Reply
	default:
		result.Verdict = model.Forward
	}
	return result, port
}

// newCounts waits for one packet's outcome, which the program counts after its
// notes, and which is read before them.
func (r *rig) newCounts(t testing.TB, length int) (counted []steer.Counter) {
	testenv.EventuallyNil(t, func() error {
		now := labtest.Must(r.client.Counters(t.Context()))
		counted = nil
		whole := true
		for c, count := range now.Since(r.counted) {
			if count != (steer.Count{}) {
				counted = append(counted, steer.Counter(c))
				whole = whole && count == steer.Count{Packets: 1, Bytes: uint64(length)}
			}
		}
		if !whole || len(counted) == 0 || counted[0] > steer.HopLimit {
			return fmt.Errorf("a frame of %d bytes was counted as %v", length, now.Since(r.counted))
		}
		r.counted = now
		return nil
	})
	return counted
}

func TestConformance(t *testing.T) {
	p4rttest.Conformance(t, func(t *testing.T) p4rttest.Device {
		r := newRig(t)
		return p4rttest.Device{
			Config: p4rt.Config{Address: r.address}, BMv2: true, Counts: true,
			Miss:    func(c address.Content) { r.send(t, p4rttest.Frame(c)) },
			Restart: func() { check(t, r.Kill()); check(t, r.Start()) },
		}
	})
}
