package registers

import (
	"context"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"maps"
	"net/netip"
	"slices"
	"time"

	"huecache/internal/address"
	"huecache/internal/dataplane/inspect"
	"huecache/internal/dataplane/steer"
	"huecache/internal/dataplane/steer/model"
)

// The layout of p4/include/cells.p4 and sizes.p4.
const (
	colorCells     = 0
	partitionCells = 0x10000
	failoverCells  = 0x20000
	spareCell      = failoverCells + 4096
	contentCells   = spareCell + 1
	contentBuckets = 16384
	contentWays    = 4
	cellCount      = contentCells + contentBuckets*contentWays
	pinCount       = 32768

	protocolUDP = 17
)

// idle takes the switch's seconds for real ones, as its limits do. They are 5% longer.
func (r *Reader) idle(since uint32) time.Duration { return time.Duration(r.now-since) * time.Second }

// readCells returns the cells that a packet has seen.
func (r *Reader) readCells(ctx context.Context, indexes []int, onlyChanging bool) ([]model.Cell, error) {
	words, err := r.read(ctx, cells, indexes)
	if err != nil {
		return nil, err
	}
	found, ways := map[int]model.Cell{}, []int{}
	for _, index := range indexes {
		cell, seen := r.decodeCell(index, low(words[index]))
		if !seen || index == spareCell || onlyChanging && !cell.Changing {
			continue
		}
		found[index] = cell
		if index >= contentCells {
			ways = append(ways, index-contentCells)
		}
	}
	owners, err := r.read(ctx, cellOwners, ways)
	if err != nil {
		return nil, err
	}
	for _, way := range ways {
		cell := found[contentCells+way]
		cell.Key = binary.BigEndian.Uint64(owners[way]) >> 16
		found[contentCells+way] = cell
	}
	return slices.Collect(maps.Values(found)), nil
}

// decodeCell reads | seen 1 | changing 1 | now 12 | before 12 | needed 32 |. A content's
// hash is in another register.
func (r *Reader) decodeCell(index int, word uint64) (c model.Cell, seen bool) {
	c.Now, c.Idle = address.Node(word>>44)&address.MaxNode, r.idle(uint32(word))
	c.Before, c.Changing = c.Now, word>>56&1 == 1 && c.Idle <= steer.IdleTime
	if c.Changing {
		c.Before = address.Node(word>>32) & address.MaxNode
	}
	switch {
	case index >= contentCells:
		c.Table = steer.ContentTable
	case index >= failoverCells:
		c.Table, c.Key = steer.FailoverTable, uint64(index-failoverCells)
	case index >= partitionCells:
		c.Table, c.Key = steer.PartitionTable, uint64(index-partitionCells)
	default:
		c.Table, c.Key = steer.ColorTable, uint64(index-colorCells)
	}
	return c, word>>57&1 == 1
}

// Changes returns the changes that packets have met, and that are still in force.
func (r *Reader) Changes(ctx context.Context) ([]inspect.Change, error) {
	found, err := r.readCells(ctx, span(0, cellCount), true)
	return ChangesOf(found), err
}

// ChangesOf describes the cells that are changing.
func ChangesOf(cells []model.Cell) (changes []inspect.Change) {
	for _, c := range cells {
		change := inspect.Change{
			Table: c.Table, Key: c.Key, Before: c.Before, Now: c.Now, IdleSeconds: c.Idle.Seconds(),
		}
		if c.Table == steer.PartitionTable {
			change.Class, change.Key = address.Class(c.Key>>steer.SliceBits), c.Key%(1<<steer.SliceBits)
		}
		if c.Changing {
			changes = append(changes, change)
		}
	}
	return changes
}

// pin is one with the number of its state.
type pin struct {
	model.Pin
	state uint64
}

// readPins returns the pins that still steer.
func (r *Reader) readPins(ctx context.Context, site address.Site) (pins []pin, _ error) {
	slots, err := r.read(ctx, pinSlots, span(0, pinCount))
	if err != nil {
		return nil, err
	}
	maps.DeleteFunc(slots, func(_ int, slot []byte) bool {
		return low(slot)&uint64(address.MaxNode) == 0
	})
	flows, err := r.read(ctx, pinFlows, slices.Collect(maps.Keys(slots)))
	if err != nil {
		return nil, err
	}
	for index, slot := range slots {
		p := r.decodePin(low(slot), flows[index])
		p.Lasting = p.Protocol == protocolUDP || !site.Prefix().Contains(p.Destination.Addr())
		if p.Lasting || p.Idle <= steer.IdleTime {
			pins = append(pins, p)
		}
	}
	return pins, nil
}

// decodePin reads | last seen 32 | state 2 | node 12 |, and the addresses, ports and protocol.
func (r *Reader) decodePin(slot uint64, flow []byte) pin {
	const opening = 1
	state := slot >> 12 & 3
	return pin{model.Pin{
		Source:      netip.AddrPortFrom(netip.AddrFrom16([16]byte(flow)), binary.BigEndian.Uint16(flow[32:])),
		Destination: netip.AddrPortFrom(netip.AddrFrom16([16]byte(flow[16:])), binary.BigEndian.Uint16(flow[34:])),
		Protocol:    flow[36], Node: address.Node(slot) & address.MaxNode, Idle: r.idle(uint32(slot >> 14)),
		Opening: state == opening, Closed: state > opening,
	}, state}
}

// Pins returns the pins that still steer on a switch of a site.
func (r *Reader) Pins(ctx context.Context, site address.Site) (list []inspect.Pin, _ error) {
	pins, err := r.readPins(ctx, site)
	for _, p := range pins {
		protocol := "TCP"
		if p.Protocol == protocolUDP {
			protocol = "UDP"
		}
		list = append(list, inspect.Pin{
			Flow: fmt.Sprintf("%s %s > %s", protocol, p.Source, p.Destination), Node: p.Node,
			State: inspect.PinStates[p.state], Lasting: p.Lasting, IdleSeconds: p.Idle.Seconds(),
		})
	}
	return list, err
}

// Restore gives a new model the switch's pins, and all that it remembers of a content address, if any.
func (r *Reader) Restore(ctx context.Context, s *model.Switch, site address.Site, dst *address.Content) error {
	found, err := r.readPins(ctx, site)
	if err != nil {
		return err
	}
	var pins []model.Pin
	for _, p := range found {
		pins = append(pins, p.Pin)
	}
	if dst == nil {
		s.Restore(nil, pins, nil)
		return nil
	}
	slice := steer.SliceOf(dst.Hash)
	bucket := int(crc32.ChecksumIEEE(binary.BigEndian.AppendUint64(nil, uint64(dst.Hash))[2:]) % contentBuckets)
	indexes := slices.Concat(
		[]int{colorCells + int(dst.Mask), partitionCells + int(dst.Class)<<steer.SliceBits + int(slice)},
		span(failoverCells, spareCell),
		span(contentCells+bucket*contentWays, contentCells+(bucket+1)*contentWays))
	cells, err := r.readCells(ctx, indexes, false)
	if err != nil {
		return err
	}
	bits, err := r.read(ctx, unplaced, []int{int(slice)})
	if err != nil {
		return err
	}
	var unplacedSlices []uint16
	if low(bits[int(slice)]) != 0 {
		unplacedSlices = []uint16{slice}
	}
	s.Restore(cells, pins, unplacedSlices)
	return nil
}
