//go:build linux

package bench

import (
	"context"
	"fmt"
	"time"

	"github.com/cilium/ebpf"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/xdp"
)

// Paths lists what Lookup can time.
var Paths = []string{
	"noop", "steady-color", "steady-content", "steady-mixed", "steady-one-port", "steady-new-flow",
	"churn", "churn-moved", "reply", "arrival", "transit", "vlan", "intercept",
	"established", "new-flow", "content", "content-hashmap", "color", "partition", "pool", "other",
}

// subject is one path, ready to be timed.
type subject struct {
	name    string
	driver  *driver
	program *ebpf.Program
	script  script
	// datapath, if set, must count the packets in outcomes.
	datapath *xdp.Datapath
	outcomes []steer.Counter
	// flows are the pinned ones, if any.
	flows *flows
	// replays says that the packets are a capture's, whatever the keys.
	replays bool
}

// stage holds the programs and tables for one number of entries.
type stage struct {
	entries  int
	driver   *driver
	subjects []*subject
	// shared are the switches of the paths that take no pin.
	shared  map[tablesKind]*xdp.Datapath
	closers []func()
}

func (s *stage) close() {
	for _, f := range s.closers {
		f()
	}
}

// A test run arrives on loopback, and only names the interface that it would leave by.
var (
	testPort = xdp.Port{Ifindex: 1, Addresses: []steer.MAC{{}}}
	testHop  = xdp.NextHop{Ifindex: 2}
)

func (s *stage) fixture(kind tablesKind) (*xdp.Datapath, error) {
	if d := s.shared[kind]; d != nil {
		return d, nil
	}
	hop := testHop
	switch kind {
	case hotContentOnePort:
		hop.Ifindex = testPort.Ifindex
	case hotContentTagged:
		hop.Tags[0] = steer.NewTag(steer.TypeVLAN, 8)
	}
	d, err := newFixture(kind, s.entries, testPort, hop)
	if err != nil {
		return nil, err
	}
	s.closers = append(s.closers, d.Close)
	if kind != movedContent && kind != ownContent {
		s.shared[kind] = d
	}
	return d, nil
}

func (s *stage) add(ctx context.Context, path string) (err error) {
	sub := &subject{name: path, driver: s.driver}
	s.subjects = append(s.subjects, sub)
	if path == "noop" {
		sub.program, sub.script = s.driver.Programs["noop"], newScript(site.Addr(address.Content{}), protoNone, 0)
		return nil
	}
	found, ok := scenarioOf(path)
	if !ok {
		return fmt.Errorf("unknown path %q; choose from %v", path, Paths)
	}
	sub.datapath, err = s.fixture(found.tables)
	if err != nil {
		return err
	}
	sub.program, sub.script, sub.outcomes = sub.datapath.Program(), found.script, found.outcomes
	switch path {
	case "content-hashmap":
		sub.program, err = loadHashmap(sub.datapath, s.entries)
		if err == nil {
			s.closers = append(s.closers, func() { sub.program.Close() })
		}
	case "established", "intercept":
		sub.flows, err = connect(ctx, sub.datapath, sub.script, firstKeys(s.entries))
	case "churn", "churn-moved":
		err = s.addChurn(ctx, sub, newChurn(path == "churn-moved"))
	}
	if err != nil {
		return err
	}
	if sub.flows != nil {
		s.closers = append(s.closers, sub.flows.close)
		return nil
	}
	// A content's first packet marks it as used, which running traffic has long done.
	return s.open(ctx, sub, sub.script, 0)
}

func (s *stage) addChurn(ctx context.Context, sub *subject, c *churn) (err error) {
	sub.driver, err = newDriver(true)
	if err != nil {
		return err
	}
	s.closers = append(s.closers, sub.driver.close)
	sub.driver.keyOf, sub.driver.synOneIn = c.keyOf, churnSYNsOneIn
	sub.flows, err = c.begin(ctx, sub.datapath, sub.script, s.entries)
	return err
}

// open sends one packet of each flow, at a rate a second unless that is 0.
func (s *stage) open(ctx context.Context, sub *subject, first script, rate int) error {
	sub.driver.draw(keysInOrder(s.entries))
	if err := sub.driver.aim(sub.program, first); err != nil {
		return err
	}
	// Each test run waits some milliseconds for the kernel, so bursts are large.
	burst := s.entries
	if rate > 0 {
		burst = min(burst, rate/5)
	}
	for start, sent := time.Now(), 0; sent < s.entries && ctx.Err() == nil; sent += burst {
		if rate > 0 {
			time.Sleep(time.Until(start.Add(time.Duration(sent) * time.Second / time.Duration(rate))))
		}
		if _, _, err := sub.driver.run(burst); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// openRate stays below the 125,000 connections a second at which Katran assumes a
// SYN flood and stops filling its table.
const openRate = 100_000

// addExternal times established TCP flows through a pinned program. They go to Service,
// or else each to a content address of its own.
func (s *stage) addExternal(ctx context.Context, name, pin string, toContents bool) error {
	program, err := ebpf.LoadPinnedProgram(pin, nil)
	if err != nil {
		return fmt.Errorf("open %s: %w; pin an XDP program there, as 'bpftool prog load' does", pin, err)
	}
	s.closers = append(s.closers, func() { program.Close() })
	ack := newScript(Service.Addr(), protoTCP, flagACK)
	ack.SrcBits = ^uint64(0)
	if toContents {
		established, _ := scenarioOf("established")
		ack = established.script
	}
	sub, syn := &subject{name: name, driver: s.driver, program: program, script: ack}, ack.flagged(flagSYN)
	if s.driver.aim(program, syn) != nil {
		sub.driver, err = newDriver(false)
		if err != nil {
			return err
		}
		s.closers = append(s.closers, sub.driver.close)
	}
	s.subjects = append(s.subjects, sub)
	if err := s.open(ctx, sub, syn, openRate); err != nil {
		return fmt.Errorf("run %s as an XDP program: %w", pin, err)
	}
	return nil
}
