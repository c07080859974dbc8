//go:build linux

package xdp

import "sync/atomic"

// The program trusts derived.PinFilter while tables.PinFilterVersion is odd; see
// bpf/src/pin_index.h. The version is in the pinned tables, so that a new process can also
// turn off the filter of the program that is still attached. That filter lacks the pins
// which the new program makes.

func (t *tables) isPinFilterOn() bool { return atomic.LoadUint64(&t.PinFilterVersion)%2 == 1 }

func (t *tables) setPinFilter(on bool) {
	if t.isPinFilterOn() != on {
		atomic.AddUint64(&t.PinFilterVersion, 1)
	}
}

// rebuildPinFilter clears the bits of the pins that are gone. Packets read the pin table
// meanwhile. Until Commit another program may be making pins, so the filter stays off.
func (d *Datapath) rebuildPinFilter() {
	d.mu.Lock()
	committed := d.committed
	d.mu.Unlock()
	if !committed {
		return
	}
	removed := d.pinsRemoved.Swap(false)
	if d.tables.isPinFilterOn() && !removed {
		return
	}
	d.tables.setPinFilter(false)
	filter := &d.derived.PinFilter
	for i := range filter {
		atomic.StoreUint64(&filter[i], 0)
	}
	for _, table := range d.pins {
		for b := range table {
			for i := range table[b] {
				pin := atomic.LoadUint64(&table[b][i])
				if pin != 0 {
					index := pin >> pinKeyShift % pinFilterBits
					atomic.OrUint64(&filter[index/64], 1<<(index%64))
				}
			}
		}
	}
	d.tables.setPinFilter(true)
}
