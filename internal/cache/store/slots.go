package store

import (
	"errors"
	"io"
	"os"
	"slices"
	"sync"

	"github.com/zeebo/xxh3"
)

// An index file is an array of slots, each of them zeros or, in little endian:
//
//	key, 8 | label, 8 | sequence, 8 | object, 8 | first block, 4 | check, 4 |
//	blocks, 2 | retired, 1 | zeros, 13 | checksum of the slot, 8
//
// A slot is written after its record and cleared before its space is reused.
const slotSize = 64

type slot struct {
	entry
	sequence int64 // of writing
	object   uint64
	// retired says that the record is gone, but a socket may still refer to its
	// pages. That holds after kill -9 too: the kernel goes on sending.
	retired bool
}

func (s slot) encode(b *[slotSize]byte) {
	*b = [slotSize]byte{}
	if s.blocks == 0 {
		return
	}
	for i, n := range [...]uint64{s.key, uint64(s.label), uint64(s.sequence), s.object} {
		le.PutUint64(b[8*i:], n)
	}
	le.PutUint32(b[32:], s.block)
	le.PutUint32(b[36:], s.check)
	le.PutUint16(b[40:], s.blocks)
	if s.retired {
		b[42] = 1
	}
	le.PutUint64(b[56:], xxh3.Hash(b[:56]))
}

func decodeSlot(b []byte, number uint32) (slot, bool) {
	s := slot{
		entry: entry{
			key: le.Uint64(b), label: Label(le.Uint64(b[8:])), slot: number,
			block: le.Uint32(b[32:]), check: le.Uint32(b[36:]), blocks: le.Uint16(b[40:]),
		},
		sequence: int64(le.Uint64(b[16:])), object: le.Uint64(b[24:]), retired: b[42] != 0,
	}
	return s, xxh3.Hash(b[:56]) == le.Uint64(b[56:]) && s.extent().valid()
}

// slotFile is a stripe's index file.
type slotFile struct {
	file *os.File

	mu     sync.Mutex
	count  uint32
	free   []uint32
	dirty  bool
	buffer [slotSize]byte
}

// load offers each slot in use to keep, and clears those that are damaged or
// refused. It returns how many those were.
func (f *slotFile) load(keep func(slot) bool) (dropped int64, err error) {
	defer func() { slices.Reverse(f.free) }()
	buffer := takeBuffer()
	defer buffers.Put(buffer)
	for {
		n, err := f.file.ReadAt(buffer[:], int64(f.count)*slotSize)
		if err != nil && !errors.Is(err, io.EOF) {
			return dropped, err
		}
		for b := range slices.Chunk(buffer[:n-n%slotSize], slotSize) {
			number := f.count
			f.count++
			if [slotSize]byte(b) == [slotSize]byte{} {
				f.free = append(f.free, number)
			} else if s, ok := decodeSlot(b, number); !ok || !keep(s) {
				dropped++
				if err := f.clear(number); err != nil {
					return dropped, err
				}
			}
		}
		if n < len(buffer) {
			return dropped, nil
		}
	}
}

// add writes a slot wherever there is room, and returns its number.
func (f *slotFile) add(s slot) (uint32, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	last := len(f.free) - 1
	s.slot = f.count
	if last >= 0 {
		s.slot = f.free[last]
	}
	if err := f.write(s); err != nil {
		return 0, err
	}
	if last >= 0 {
		f.free = f.free[:last]
	} else {
		f.count++
	}
	return s.slot, nil
}

func (f *slotFile) clear(number uint32) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	err := f.write(slot{entry: entry{slot: number}})
	if err == nil {
		f.free = append(f.free, number)
	}
	return err
}

func (f *slotFile) retire(e entry) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.write(slot{entry: e, retired: true})
}

// retag writes an entry's tag, unless its slot has been given up meanwhile.
func (f *slotFile) retag(e entry, object uint64) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if _, err := f.file.ReadAt(f.buffer[:], int64(e.slot)*slotSize); err != nil {
		return err
	}
	s, ok := decodeSlot(f.buffer[:], e.slot)
	if !ok || s.key != e.key {
		return nil
	}
	s.label, s.object = e.label, object
	return f.write(s)
}

// sequence returns when a slot's record was written, or 0 if the slot cannot be read.
func (f *slotFile) sequence(number uint32) int64 {
	var b [slotSize]byte
	if _, err := f.file.ReadAt(b[:], int64(number)*slotSize); err != nil {
		return 0
	}
	if s, ok := decodeSlot(b[:], number); ok {
		return s.sequence
	}
	return 0
}

func (f *slotFile) write(s slot) error {
	s.encode(&f.buffer)
	f.dirty = true
	_, err := f.file.WriteAt(f.buffer[:], int64(s.slot)*slotSize)
	return err
}

// sync must not run twice at once: the second call would not wait for the first.
func (f *slotFile) sync() error {
	f.mu.Lock()
	dirty := f.dirty
	f.dirty = false
	f.mu.Unlock()
	if !dirty {
		return nil
	}
	return f.file.Sync()
}
