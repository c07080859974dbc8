//go:build linux

package bench

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/safchain/ethtool"
	"golang.org/x/sys/unix"

	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/xdp"
)

// wireBytes is a returning frame with its tunnel, preamble, checksum and gap.
const wireBytes = frameLen + steer.TunnelOverhead + 8 + 4 + 12

// LineOptions say how SendLine sends.
type LineOptions struct {
	Interface string
	Mode      xdp.Mode
	// Frames is how many are on their way at once.
	Frames int
	// The result is the median of Rounds runs of Duration.
	Rounds   int
	Duration time.Duration
	Progress func(step string, done, total int)
}

// LineResult is in frames a second that the switch has steered and sent back.
type LineResult struct {
	Machine       Machine   `json:"machine"`
	Interface     string    `json:"interface"`
	Driver        string    `json:"driver"`
	PacketsPerSec float64   `json:"packets_per_second"`
	MinPerSec     float64   `json:"min_per_second"`
	MaxPerSec     float64   `json:"max_per_second"`
	Samples       []float64 `json:"samples"`
	// Frames were on their way at the start of each run, and at most Lost of them were gone at its end.
	Frames int `json:"frames"`
	Lost   int `json:"lost"`
	// LineRate is what the link can carry back, or 0 if its speed is unknown.
	LineRate float64 `json:"line_rate_per_second,omitempty"`
}

// sender keeps frames going between its port and a LineSwitch. Each that comes back leaves
// again as a packet of another flow, so a wrong port gets no flood.
type sender struct {
	driver *driver
	port   *linePort
	script script
}

// SendLine measures a LineSwitch at the far end of a cable.
func SendLine(ctx context.Context, o LineOptions) (*LineResult, error) {
	d, err := newDriver(false)
	if err != nil {
		return nil, err
	}
	defer d.close()
	found, _ := scenarioOf(linePath)
	s := &sender{driver: d, script: found.script}
	s.script.address(lineSender, lineSwitch)
	d.draw(uniformKeys(lineFlows))
	if err := errors.Join(d.setScript(s.script), d.rewind()); err != nil {
		return nil, err
	}
	s.port, err = openLinePort(o.Interface, lineSender, d.Programs["bounce"], o.Mode)
	if err != nil {
		return nil, err
	}
	defer s.port.close()
	if err := s.findSwitch(ctx, o); err != nil {
		return nil, err
	}
	r := &LineResult{
		Machine: thisMachine(), Interface: o.Interface, Driver: xdp.ReadDriver(s.port).Name, Frames: o.Frames,
		LineRate: lineRate(o.Interface),
	}
	for round := range o.Rounds {
		o.Progress("sending", round, o.Rounds)
		rate, lost, err := s.run(ctx, o)
		if err != nil {
			return nil, err
		}
		r.Samples, r.Lost = append(r.Samples, rate), max(r.Lost, lost)
	}
	r.PacketsPerSec, r.MinPerSec, r.MaxPerSec = spread(r.Samples)
	return r, nil
}

func lineRate(name string) float64 {
	megabits, err := new(ethtool.EthtoolCmd).CmdGet(name)
	if err != nil || megabits == math.MaxUint32 {
		return 0
	}
	return float64(megabits) * 1e6 / 8 / wireBytes
}

// inject puts frames on their way. One that the port has no room for counts as lost.
func (s *sender) inject(frames int) error {
	to := &unix.SockaddrLinklayer{Ifindex: s.port.Attrs().Index}
	for range frames {
		if err := unix.Sendto(s.port.socket, s.script.frame(), 0, to); err != nil && !errors.Is(err, unix.ENOBUFS) {
			return fmt.Errorf("send on %s: %w", s.port.Attrs().Name, err)
		}
	}
	return nil
}

// findSwitch waits, since a NIC that gets its first program may take its link down for some seconds.
func (s *sender) findSwitch(ctx context.Context, o LineOptions) error {
	const attempts = 150
	for attempt := range attempts {
		o.Progress("waiting for the switch", attempt, attempts)
		if err := errors.Join(s.inject(1), ctx.Err()); err != nil {
			return err
		}
		time.Sleep(100 * time.Millisecond)
		returned, err := s.driver.received()
		if err != nil || returned > 0 {
			return err
		}
	}
	return fmt.Errorf("no frame came back on %s; check the cable, and run 'huecache bench line switch' at its far end",
		o.Interface)
}

// run returns the frames a second, and how many were lost.
func (s *sender) run(ctx context.Context, o LineOptions) (rate float64, lost int, err error) {
	absorbedBefore, err := s.driver.absorbed()
	if err != nil {
		return 0, 0, err
	}
	// The program stops by itself, should this process stall.
	running := s.script
	running.Until = uint64(clock(unix.CLOCK_MONOTONIC) + o.Duration + 10*time.Second)
	if err := errors.Join(s.driver.setScript(running), s.inject(o.Frames)); err != nil {
		return 0, 0, err
	}
	before, errBefore := s.driver.received()
	start := time.Now()
	select {
	case <-ctx.Done():
	case <-time.After(o.Duration):
	}
	after, errAfter := s.driver.received()
	rate = float64(after-before) / time.Since(start).Seconds()
	errDrain := s.driver.drain(s.script)
	absorbed, err := s.driver.absorbed()
	lost = max(0, o.Frames-int(absorbed-absorbedBefore))
	return rate, lost, errors.Join(errBefore, errAfter, errDrain, err, ctx.Err())
}
