//go:build linux

package xdp

import (
	"encoding/binary"
	"slices"
	"sync/atomic"

	"huecache/internal/dataplane/steer"
)

// Port is an interface that the pipeline is attached to.
type Port struct {
	Ifindex int
	// Addresses are the destinations of the frames that are meant for this host, the
	// commonest first. Others are left to the kernel, as are those beyond the seventh.
	Addresses []steer.MAC
	// Merged says that MergedProgram is attached, so frames may be left to it.
	Merged bool
	// With OnlyVLANs, a tagged frame is steered only if its outer tag is one of VLANs.
	OnlyVLANs bool
	VLANs     []uint16
}

// SetPorts replaces all ports. An interface without one steers every unicast frame.
func (d *Datapath) SetPorts(ports []Port) {
	d.mu.Lock()
	defer d.mu.Unlock()
	want := new([portCount]port)
	// Ports may share a row, so each has its first address placed before any has its second.
	for rank := range portAddresses {
		for _, p := range ports {
			row := &want[p.Ifindex%portCount]
			if free := slices.Index(row.Addresses[:], 0); free >= 0 && rank < len(p.Addresses) {
				index := binary.LittleEndian.AppendUint16(nil, uint16(p.Ifindex))
				row.Addresses[free] = binary.LittleEndian.Uint64(append(index, p.Addresses[rank][:]...))
			}
			if p.Merged {
				row.Merges = 1
			}
		}
	}
	for i := range want {
		have := &d.derived.Ports[i]
		if have.Addresses == want[i].Addresses && have.Merges == want[i].Merges {
			continue
		}
		for rank, address := range slices.Backward(want[i].Addresses[:]) {
			atomic.StoreUint64(&have.Addresses[rank], address)
		}
		atomic.StoreUint32(&have.Merges, want[i].Merges)
	}
	d.limitPlainFrames()
	d.setVLANs(ports)
}

// limitPlainFrames tells the fast path how long a frame may be and still fit every tunnel
// and next hop. It follows each change of the ports, the site or an MTU.
func (d *Datapath) limitPlainFrames() {
	const (
		ethernetLen = 14
		tunnelLen   = 40
		// GRO merges no frame of this length, as SMALL in bpf/src/forward.h, less two tags.
		neverMerged = 576 - 8
	)
	largest := ethernetLen + min(max(d.tables.MTU, tunnelLen)-tunnelLen, d.leastHopMTU)
	if d.tables.Pool == 0 {
		largest = 0
	}
	for i := range d.derived.Ports {
		port := &d.derived.Ports[i]
		if port.Merges != 0 {
			atomic.StoreUint32(&port.LargestPlain, min(largest, neverMerged))
		} else {
			atomic.StoreUint32(&port.LargestPlain, largest)
		}
	}
}

// setVLANs writes the rows of these ports. Ports that share a row refuse what either does.
func (d *Datapath) setVLANs(ports []Port) {
	refused := map[int][vlanCount / 64]uint64{}
	for _, p := range ports {
		row := refused[p.Ifindex%portCount]
		var admitted [vlanCount / 64]uint64
		for _, id := range p.VLANs {
			admitted[id/64] |= 1 << (id % 64)
		}
		for i := range row {
			if p.OnlyVLANs {
				row[i] |= ^admitted[i]
			}
		}
		refused[p.Ifindex%portCount] = row
	}
	for index, row := range refused {
		if d.derived.RefusedVLANs[index] != row {
			for i, word := range row {
				atomic.StoreUint64(&d.derived.RefusedVLANs[index][i], word)
			}
		}
	}
}

// LimitMTU lowers the MTU of tunnels below the site entry's. Zero lifts the limit.
func (d *Datapath) LimitMTU(mtu int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.mtuLimit = mtu
	d.expandSite()
}
