// Package store keeps checksummed records on one or more disks, within a byte
// capacity. It knows no HTTP.
//
// Start with Store in store.go, and then read.go and write.go.
//
// A Policy decides what stays (ledger.go). A record lies in one piece in a stripe
// (stripe.go), which is one of a disk's few files (disk.go), and the index in
// memory says where (index.go). Small bodies are kept in memory too (memory.go).
// Large ones are left to the kernel's page cache, from which they are sent
// without a copy once they have been checked (trust.go, send.go).
package store

import (
	"log/slog"
	"sync"

	"github.com/zeebo/xxh3"

	"huecache/internal/policy/evict"
)

// ID names a record.
type ID [16]byte

// Key is the record's name in the index and in the policy. Two records whose
// keys collide replace each other, and neither passes for the other.
func (id ID) Key() uint64 { return xxh3.Hash(id[:]) }

// Tag is the caller's note on a record. It is known without reading the disk.
type Tag struct {
	Label Label
	// Object is the same for an object's heads and chunks. Zero stands for the
	// record's own key, which takes no memory, and is what format 1's records have.
	Object uint64
}

// Label is for the caller and the policy to interpret, but for Mark.
type Label uint64

// Mark is the bit of a label that makes a record a head. Scan visits it, and it is
// not evicted before the chunks of its object.
const Mark Label = 1 << 63

// Config describes a store.
type Config struct {
	// Dirs has a directory for each disk. They share Evict.Capacity in proportion
	// to the sizes of their file systems.
	Dirs   []string
	Evict  evict.Config
	Memory int64 // bytes of records to keep in memory
	Logger *slog.Logger
}

// Stats describe a store since it was opened.
type Stats struct {
	Records, Marked       int64 // Marked counts the labels that have the Mark bit
	Bytes, MemoryBytes    int64
	Damaged, WriteErrors  int64
	Capacity, FailedDisks int64 // Capacity leaves out the shares of those disks
	Unmigrated            int64 // records that are still files of format 1
}

// Store is safe for concurrent use. It offers the operations, and its parts do the work.
// Locks are taken in this order: locks, health, ledger, and then a shard of the index.
type Store struct {
	config Config

	locks  *changeLocks
	health *diskHealth
	ledger *ledger
	index  *index
	disks  *diskSet

	loader   *loader
	writer   *writer
	eraser   *eraser
	migrator *migrator
	upkeep   *upkeep

	background sync.WaitGroup
}

// Has reports whether a record is stored, without counting a use.
func (s *Store) Has(id ID) bool {
	e, ok := s.index.lookUp(id.Key())
	return ok && e.stripe != beingWritten
}

// Label returns a stored record's label, without counting a use.
func (s *Store) Label(id ID) (Label, bool) {
	e, ok := s.index.lookUp(id.Key())
	return e.label, ok
}

// Stats returns the store's counters. It waits for no edit: a node's heartbeat carries
// them, and a change of policy takes about a second for each million records.
func (s *Store) Stats() Stats {
	t := s.ledger.published.Load()
	stats := Stats{
		Records: t.records, Marked: t.marked, Bytes: t.bytes, MemoryBytes: s.index.memoryBytes.Load(),
		Damaged: s.writer.damaged.Load(), WriteErrors: s.writer.writeErrors.Load(), Unmigrated: t.unmigrated,
		FailedDisks: int64(len(s.disks.dirs)),
	}
	for d := range s.disks.working() {
		stats.Capacity += d.dir.share
		stats.FailedDisks--
	}
	return stats
}

// Disks describes the store's directories, in the order of its Config.
func (s *Store) Disks() []Disk { return s.health.describe() }
