//go:build linux

package xdp

import (
	"bytes"
	"fmt"
	"maps"
	"net"
	"slices"
	"strconv"
	"time"

	"huecache/internal/address"
	"huecache/internal/dataplane/inspect"
	"huecache/internal/dataplane/steer"
)

var _ inspect.Target = (*Datapath)(nil)

// pinStateShift is where a pin has its state; see bpf/src/pins.h.
const pinStateShift = 12

// Changes implements inspect.Target.
func (d *Datapath) Changes() []inspect.Change {
	d.mu.Lock()
	defer d.mu.Unlock()
	now := d.now()
	list := make([]inspect.Change, 0, len(d.changes.needed))
	for c, needed := range d.changes.needed {
		if c.cell == upgradeCell {
			continue
		}
		described := d.describe(c)
		described.IdleSeconds = (now - needed).Round(time.Second).Seconds()
		list = append(list, described)
	}
	return list
}

func (d *Datapath) describe(c change) inspect.Change {
	cell := int(c.cell)
	out := inspect.Change{Before: d.changes.cells.Before[cell]}
	switch {
	case cell >= failoverCells:
		out.Table, out.Key = steer.FailoverTable, uint64(cell-failoverCells)
		out.Now = address.Node(d.tables.Nodes[out.Key] >> failoverShift)
	case cell >= contentCells:
		out.Table, out.Key = steer.ContentTable, uint64(c.hash)
		out.Before, out.Now = d.changes.moves.get(c.hash), d.content.get(c.hash)
	case cell >= partitionCells:
		out.Table, out.Key = steer.PartitionTable, uint64(cell%(1<<steer.SliceBits))
		out.Class, out.Now = address.Class((cell-partitionCells)>>steer.SliceBits), *d.changes.word(cell)
	default:
		out.Table, out.Key, out.Now = steer.ColorTable, uint64(cell), *d.changes.word(cell)
	}
	// The words have flags above the node.
	out.Before &= address.MaxNode
	out.Now &= address.MaxNode
	return out
}

// Pins implements inspect.Target. A pin holds only a fingerprint of its flow.
func (d *Datapath) Pins() ([]inspect.Pin, error) {
	words, now, err := d.pinWords()
	if err != nil {
		return nil, err
	}
	var pins []inspect.Pin
	for _, word := range words {
		lasting := word&pinLasting != 0
		if !lasting && !isLive(word, now) {
			continue
		}
		// Another CPU may have stamped the pin a tick ahead.
		ticks := max(1, (now+1-word>>pinTickShift)&tickMask) - 1
		pins = append(pins, inspect.Pin{
			Flow: fmt.Sprintf("%010x", word>>pinKeyShift), Node: address.Node(word) & address.MaxNode,
			State: inspect.PinStates[word>>pinStateShift&3], Lasting: lasting,
			IdleSeconds: (time.Duration(ticks) * d.tick).Round(time.Second).Seconds(),
		})
	}
	return pins, nil
}

// pinWords returns the slots that are in use, and then the time on their clock.
func (d *Datapath) pinWords() (words []uint64, now uint64, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, table := range d.pins {
		for b := range table {
			for _, word := range &table[b] {
				if word != 0 {
					words = append(words, word)
				}
			}
		}
	}
	now, err = readPinClock(d.programs["tick"])
	return words, now, err
}

// NextHops implements inspect.Target.
func (d *Datapath) NextHops() []inspect.NextHop {
	interfaces, _ := net.Interfaces() // without them, ports keep their numbers
	d.mu.Lock()
	defer d.mu.Unlock()
	var hops []inspect.NextHop
	for _, node := range slices.Sorted(maps.Keys(d.hops)) {
		for _, h := range d.hops[node] {
			next := inspect.NextHop{
				Node: node, Port: strconv.Itoa(h.Ifindex), Source: h.Source, Destination: h.Destination,
				Neighbour: h.Neighbour,
			}
			for _, iface := range interfaces {
				// The index alone could be that of another namespace's interface.
				if iface.Index == h.Ifindex && bytes.Equal(iface.HardwareAddr, h.Source[:]) {
					next.Port = iface.Name
				}
			}
			if h.Tags != (steer.Tags{}) {
				next.Port += "." + h.Tags.String()
			}
			hops = append(hops, next)
		}
	}
	return hops
}
