//go:build linux

package bench

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/xdp"
	"huecache/internal/lab"
)

// ForwardPaths lists what Forward can measure.
var ForwardPaths = []string{
	"generator", "redirect", "tunnel", "steady-color", "steady-content", "steady-mixed", "established",
	"color", "content", "content-rewriting", "kernel-route", "nftables",
}

// ForwardOptions say what Forward measures.
type ForwardOptions struct {
	Paths   []string
	Entries int
	Cores   []int
	// Each row is the median of Rounds runs of about Duration.
	Rounds   int
	Duration time.Duration
	Progress func(step string, done, total int)
}

// ForwardRow is one path on some cores, in frames that reached the receiver.
type ForwardRow struct {
	Path            string    `json:"path"`
	Cores           int       `json:"cores"`
	PacketsPerSec   float64   `json:"packets_per_second"`
	MinPerSec       float64   `json:"min_per_second"`
	MaxPerSec       float64   `json:"max_per_second"`
	Samples         []float64 `json:"samples"`
	WritesPerSecond float64   `json:"writes_per_second,omitempty"`
}

// ForwardResult has a row for each path and number of cores.
type ForwardResult struct {
	Machine Machine      `json:"machine"`
	Entries int          `json:"entries"`
	Rows    []ForwardRow `json:"rows"`
}

// Forward sends real frames through veths, each with a uniformly random key.
func Forward(ctx context.Context, o ForwardOptions) (*ForwardResult, error) {
	l, err := lab.New()
	if err != nil {
		return nil, err
	}
	defer l.Close()
	d, err := newDriver(false)
	if err != nil {
		return nil, err
	}
	l.Defer(d.close)
	d.draw(uniformKeys(o.Entries))
	wires := make([]*wire, len(o.Paths))
	for i, path := range o.Paths {
		o.Progress("filling tables", i, len(o.Paths))
		wires[i], err = newWire(l, d, slices.Max(o.Cores), path == "generator")
		if err == nil {
			err = wires[i].setUp(ctx, path, o.Entries)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
	}
	r := &ForwardResult{Machine: thisMachine(), Entries: o.Entries}
	for _, cores := range o.Cores {
		rows, err := measureWires(ctx, o, wires, cores)
		if err != nil {
			return nil, err
		}
		r.Rows = append(r.Rows, rows...)
	}
	return r, nil
}

func measureWires(ctx context.Context, o ForwardOptions, wires []*wire, cores int) ([]ForwardRow, error) {
	rows := make([]ForwardRow, len(wires))
	// The first round only warms up: pins, and the kernel's route caches.
	for round := range o.Rounds + 1 {
		o.Progress(fmt.Sprintf("sending on %d of %d cores", cores, slices.Max(o.Cores)), round, o.Rounds+1)
		for i, w := range wires {
			frames, writes, err := w.run(ctx, cores, o.Duration)
			if err == nil && frames < leastRate {
				err = errors.New("the frames do not reach the receiver")
			}
			err = errors.Join(err, ctx.Err())
			if err != nil {
				return nil, fmt.Errorf("%s: %w", o.Paths[i], err)
			}
			if round > 0 {
				rows[i].Samples = append(rows[i].Samples, frames)
				rows[i].WritesPerSecond += writes / float64(o.Rounds)
			}
		}
	}
	for i := range rows {
		rows[i].Path, rows[i].Cores = o.Paths[i], cores
		rows[i].PacketsPerSec, rows[i].MinPerSec, rows[i].MaxPerSec = spread(rows[i].Samples)
	}
	return rows, nil
}

func (w *wire) setUp(ctx context.Context, path string, entries int) error {
	switch path {
	case "generator":
		return nil
	case "redirect", "tunnel":
		// The generator's script is rewritten for each path, so this needs its own.
		d, err := newDriver(false)
		if err != nil {
			return err
		}
		w.lab.Defer(d.close)
		return errors.Join(d.setScript(script{settings: settings{Ifindex: uint32(w.out.Index())}}),
			w.in.Peer.AttachXDP(d.Programs["just_"+path]))
	case "kernel-route": // a veth takes redirected frames only through a program
		return errors.Join(w.in.Peer.AttachXDP(w.driver.Programs["noop"]), addHostRoutes(ctx, w.out, entries),
			w.warm(ctx, entries))
	case "nftables":
		return errors.Join(w.in.Peer.AttachXDP(w.driver.Programs["noop"]), addNftablesMap(ctx, w, entries))
	}
	found, ok := scenarioOf(path)
	if !ok {
		return fmt.Errorf("unknown path; choose from %v", ForwardPaths)
	}
	in := xdp.Port{Ifindex: w.in.Peer.Index(), Addresses: []steer.MAC{steer.MAC(w.in.Peer.MAC)}}
	d, err := newFixture(found.tables, entries, in,
		xdp.NextHop{Ifindex: w.out.Index(), Source: steer.MAC(w.out.MAC), Destination: steer.MAC(w.out.Peer.MAC)})
	if err != nil {
		return err
	}
	w.lab.Defer(d.Close)
	w.use(found.script)
	switch path {
	case "content-rewriting":
		w.beside = func(ctx context.Context) (int, error) { return rewrite(ctx, d, entries) }
	case "established":
		w.flows, err = connect(ctx, d, found.script, firstKeys(entries))
		if err == nil {
			w.lab.Defer(w.flows.close)
		}
	}
	return errors.Join(err, w.in.Peer.AttachXDP(d.Program()))
}

// warm sends every key once, for a path that builds state on first sight.
func (w *wire) warm(ctx context.Context, entries int) error {
	defer w.driver.draw(uniformKeys(entries))
	w.driver.draw(keysInOrder(entries))
	for length := 50 * time.Millisecond; ; length *= 2 {
		rate, _, err := w.run(ctx, 1, length)
		if err != nil || rate < leastRate || rate*length.Seconds() >= float64(entries) {
			return err
		}
	}
}

// leastRate tells a ring that carries frames from one that has lost them.
const leastRate = 1000

// rewriteRate is far above what a controller's replanning needs.
const rewriteRate = 100_000

// rewrite moves entries between nodes until ctx ends.
func rewrite(ctx context.Context, d *xdp.Datapath, entries int) (writes int, err error) {
	batch := make([]steer.Update, 1000)
	tick := time.NewTicker(time.Second * time.Duration(len(batch)) / rewriteRate)
	defer tick.Stop()
	for key := int(time.Now().UnixNano() >> 10); err == nil && ctx.Err() == nil; <-tick.C {
		for i := range batch {
			key++
			batch[i] = steer.Update{Op: steer.Modify,
				Entry: steer.NewContentEntry(hashOf(key%entries), nodeOf(key%entries+key/entries)).Entry()}
		}
		err, writes = errors.Join(d.Write(batch)...), writes+len(batch)
	}
	return writes, err
}
