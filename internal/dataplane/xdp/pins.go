//go:build linux

package xdp

import (
	"fmt"
	"sync/atomic"

	"github.com/cilium/ebpf"
)

// The slot format of bpf/src/pins.h.
const (
	pinTickShift = 14
	pinKeyShift  = 25
	pinLasting   = 1 << 24
	tickMask     = 1023
	// idleTicks is the age at which a pin has surely been idle for steer.IdleTime.
	idleTicks = 9
)

// pinTable is a view of pins, which the program is writing.
type pinTable []bucket

// isOlder allows for a pin that another CPU has stamped a tick ahead.
func isOlder(pin, now, ticks uint64) bool { return (now+1-pin>>pinTickShift)&tickMask > ticks }

func isLive(pin, now uint64) bool { return pin != 0 && !isOlder(pin, now, idleTicks) }

func readPinClock(tick *ebpf.Program) (uint64, error) {
	now, err := tick.Run(&ebpf.RunOptions{Data: make([]byte, 64)})
	if err != nil {
		return 0, fmt.Errorf("read the pins' clock: %w", err)
	}
	return uint64(now), nil
}

// sweep removes the pins that have been idle for some ticks. Once an entry is steady
// a SYN no longer replaces its flow's old pin, which would mislead it in the next change.
func (d *Datapath) sweep(ticks uint64, lastingToo bool) {
	if len(d.pins) == 0 {
		return
	}
	now, err := readPinClock(d.programs["tick"])
	if err != nil {
		return
	}
	for _, table := range d.pins {
		if table.sweep(now, ticks, lastingToo) {
			d.pinsRemoved.Store(true)
		}
	}
	// An old copy is harmless only until the pins' clock wraps.
	pinTable(d.derived.PinCache[:]).sweep(now, ticks, lastingToo)
}

func (t pinTable) sweep(now, ticks uint64, lastingToo bool) (removed bool) {
	for b := range t {
		for i := range t[b] {
			slot := &t[b][i]
			pin := *slot
			if pin != 0 && (lastingToo || pin&pinLasting == 0) && isOlder(pin, now, ticks) {
				atomic.CompareAndSwapUint64(slot, pin, 0)
				removed = true
			}
		}
	}
	return removed
}

func (t pinTable) hasLive(now uint64) bool {
	for b := range t {
		for _, pin := range &t[b] {
			if isLive(pin, now) {
				return true
			}
		}
	}
	return false
}

// absorb copies the live pins of a table of another size, and reports whether all
// found room. Of a flow's hash only its pair of buckets tells, so a pin goes into
// every pair that the flow can have here. The needless copies go stale.
func (t pinTable) absorb(other pinTable, now uint64) bool {
	for b := range other {
		pair := uint64(b &^ 1)
		first := pair << 32 / uint64(len(other)) * uint64(len(t)) >> 32 &^ 1
		last := min((pair+2)<<32/uint64(len(other)), 1<<32-1) * uint64(len(t)) >> 32
		for _, pin := range &other[b] {
			for at := first; at <= last && isLive(pin, now); at += 2 {
				if !t[at:at+2].add(pin, now) {
					return false
				}
			}
		}
	}
	return true
}

// add puts a pin into a pair of buckets, unless its flow has one there.
func (t pinTable) add(pin, now uint64) bool {
	for b := range t {
		for _, held := range &t[b] {
			if held != 0 && (held^pin)>>pinKeyShift == 0 {
				return true
			}
		}
	}
	for b := range t {
		for i, held := range &t[b] {
			if !isLive(held, now) && atomic.CompareAndSwapUint64(&t[b][i], held, pin) {
				return true
			}
		}
	}
	return false
}
