//go:build linux

package xdp

import (
	"fmt"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"huecache/internal/address"
	"huecache/internal/dataplane/steer"
)

// layoutVersion covers everything in a pin directory: the types of this file,
// which mirror bpf/src/maps.h, the slot formats, and the records of store.go.
// Version 2 adds the maps of changes, and keeps all of version 1.
const layoutVersion = 2

const (
	nodeCount = int(address.MaxNode) + 1
	slots     = 8
	// entriesPerBucket keeps buckets half full, where 1 in 50 overflows.
	entriesPerBucket = slots / 2

	oldNodeHop    = 1<<13 - 1
	nodeKnown     = 1 << 13
	nodeAlive     = 1 << 14
	changing      = 1 << 15
	failoverShift = 16

	hotGroups     = 1 << 15
	hotSlots      = 1 << 17
	movingBits    = 1 << 20
	usedBits      = 1 << steer.UsedBits
	recentBits    = 15
	recentWays    = 2
	pinFilterBits = 1 << 22
	pinCacheSlots = 1 << 19
	hopCount      = 1 << 15
	vlanCount     = 1 << 12
	errorSources  = 1 << 10
	portCount     = 1 << 10
	portAddresses = 7
)

type bucket [slots]uint64

type hop struct {
	Destination, Source steer.MAC
	Ifindex             uint32
	Tags                [8]byte
	TagsLen, MTU        uint32
}

type tables struct {
	Pool             uint64
	ContentSeed      uint64
	FlowSeed         [5]uint64
	MTU              uint32
	HasContent       uint16
	Intercepting     uint16
	DSCP             [address.MaxClass + 1]uint64
	Nodes            [nodeCount]uint32
	PinFilterVersion uint64
	OldHops          [4*nodeCount - 1]uint64
	Color            [1 << address.MaxColors]address.Node
	Partition        [address.MaxClass + 1][1 << steer.SliceBits]address.Node
}

// The first cell of each kind, as in bpf/src/maps.h.
const (
	colorCells     = 0
	partitionCells = 1 << 16
	contentCells   = 2 << 16
	failoverCells  = 3 << 16
	upgradeCell    = failoverCells
	cellCount      = failoverCells + nodeCount
)

type changes struct {
	Before [cellCount]address.Node
	Needed [cellCount]uint8
}

type port struct {
	Addresses            [portAddresses]uint64
	Merges, LargestPlain uint32
}

type hotShape struct {
	Seed                  uint64
	GroupShift, SlotsUsed uint32
}

type hotTable struct {
	Groups [hotGroups]uint32
	Slots  [hotSlots]uint64
}

type derived struct {
	ContentSource   uint32
	AnyMoving       uint32
	HotShape        hotShape
	ErrorsDue       uint64
	Padding         [4]uint64
	Routes          [nodeCount]uint32
	FinalRoutes     [nodeCount]uint32
	Ports           [portCount]port
	Hops            [hopCount]hop
	Recent          [1 << recentBits][recentWays]uint64
	Moving          [movingBits / 64]uint64
	Used            [usedBits / 64]uint64
	PinFilter       [pinFilterBits / 64]uint64
	PinCache        [pinCacheSlots / slots]bucket
	HotTable        hotTable
	Neighbours      [hopCount][16]byte
	RefusedVLANs    [portCount][vlanCount / 64]uint64
	SourceErrorsDue [errorSources]uint64
}

type cpu struct {
	Counts               steer.Counters
	ReportJiffy, Reports uint64
}

type prefixKey struct {
	Bits uint32
	Addr [16]byte
}

// View maps an array's values into memory, until the returned function is called.
func View[T any](m *ebpf.Map) ([]T, func(), error) {
	size := int(m.MaxEntries()) * int(m.ValueSize())
	memory, err := unix.Mmap(m.FD(), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, nil, fmt.Errorf("map %s into memory: %w", m, err)
	}
	first := (*T)(unsafe.Pointer(&memory[0]))
	return unsafe.Slice(first, size/int(unsafe.Sizeof(*first))), func() { _ = unix.Munmap(memory) }, nil
}
