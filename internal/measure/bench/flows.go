//go:build linux

package bench

import (
	"context"
	"errors"

	"github.com/cilium/ebpf"

	"huecache/internal/dataplane/xdp"
)

// flows are the connections of a script, one for each of some keys.
type flows struct {
	*driver
	program *ebpf.Program
	packets script
	count   int
}

func firstKeys(count int) []uint32 {
	keys := make([]uint32, count)
	for i := range keys {
		keys[i] = uint32(i)
	}
	return keys
}

func newFlows(d *xdp.Datapath, s script, keys []uint32) (*flows, error) {
	driver, err := newDriver(true)
	if err != nil {
		return nil, err
	}
	copy(driver.keys, keys)
	driver.length = maxKeys
	return &flows{driver, d.Program(), s, len(keys)}, nil
}

// sendOnce sends a packet for each key.
func sendOnce(d *xdp.Datapath, s script, keys []uint32) error {
	f, err := newFlows(d, s, keys)
	if err != nil {
		return err
	}
	defer f.close()
	return f.send(s, 0, f.count)
}

// connect opens each flow. It opens a part of them at a time, since that many
// handshakes at once would be a flood.
func connect(ctx context.Context, d *xdp.Datapath, s script, keys []uint32) (*flows, error) {
	f, err := newFlows(d, s, keys)
	if err != nil {
		return nil, err
	}
	for first, part := 0, f.count/16+1; first < f.count && err == nil; first += part {
		part = min(part, f.count-first)
		err = errors.Join(f.send(s.flagged(flagSYN), first, part), f.send(s, first, part), ctx.Err())
	}
	if err != nil {
		f.close()
		return nil, err
	}
	return f, nil
}

func (f *flows) send(s script, first, count int) error {
	err := errors.Join(f.aim(f.program, s), f.seek(first))
	if err == nil {
		_, _, err = f.run(count)
	}
	return err
}

// renew makes up for the time in which other paths ran. A pin is renewed every 16 s,
// which is a fiftieth of the packets while a million flows keep a core busy.
func (f *flows) renew() error { return f.send(f.packets, 0, f.count) }
