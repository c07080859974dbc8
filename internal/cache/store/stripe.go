package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
)

const (
	// maxStripes is how many files of records a disk has. A file system takes one
	// write at a time for each file.
	maxStripes = 4
	// stripeBytes is the capacity for which a disk is given each further stripe.
	stripeBytes = 64 << 20
	// Freed space stays allocated for the next records, up to 1/spareShare of a
	// stripe's capacity and maxSpare. Writing there saves a punch and an allocation.
	spareShare = 256
	maxSpare   = 16 << 20
)

// stripe is a sparse file of records, with its index file.
type stripe struct {
	disk   *disk
	number uint8 // in the store
	data   *os.File
	pages  *pageCache
	slots  slotFile
	used   atomic.Int64
	// unsynced says that data has been written since the last sync.
	unsynced atomic.Bool

	mu         sync.Mutex
	space      space
	spare      []extent // freed and not punched, oldest first; parts may be in use again
	spareBytes int64
}

func stripePaths(dir string, i int) (data, index string) {
	base := filepath.Join(dir, fmt.Sprint("stripe-", i))
	return base + ".data", base + ".index"
}

func openStripe(d *disk, i int) (*stripe, error) {
	dataPath, indexPath := stripePaths(d.dir.path, i)
	index, err := os.OpenFile(indexPath, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	data, err := os.OpenFile(dataPath, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, errors.Join(err, index.Close())
	}
	return &stripe{
		disk: d, number: uint8(d.dir.number*maxStripes + i),
		data: data, pages: newPageCache(data), slots: slotFile{file: index},
	}, nil
}

func (st *stripe) close() error {
	st.pages.close()
	return errors.Join(st.data.Close(), st.slots.file.Close())
}

func (st *stripe) count(bytes int64) {
	st.used.Add(bytes)
	st.disk.used.Add(bytes)
}

// write stores a record and then its slot, and returns the entry with its place.
func (st *stripe) write(r *Record, body []byte, s slot) (entry, error) {
	st.mu.Lock()
	x, ok := st.space.take(uint32(s.blocks))
	st.mu.Unlock()
	if !ok {
		return entry{}, syscall.EFBIG
	}
	st.count(x.bytes())
	st.trim(st.spareLimit())

	buffer := takeBuffer()
	defer buffers.Put(buffer)
	// Whole blocks only, or the kernel would first read what they replace.
	direct := 0
	if !r.small() {
		direct = len(body) / diskBlock * diskBlock
	}
	end, check := r.appendEnd(append(buffer[:0], body[direct:]...))
	s.stripe, s.block, s.check = st.number, x.start, check
	_, err := st.data.WriteAt(body[:direct], x.offset())
	if err == nil {
		_, err = st.data.WriteAt(end, x.offset()+int64(direct))
	}
	st.unsynced.Store(true)
	if err == nil {
		s.slot, err = st.slots.add(s)
	}
	if err != nil {
		st.count(-x.bytes())
		st.free(x)
	}
	return s.entry, err
}

// free takes back space that no slot, reader or socket refers to.
func (st *stripe) free(x extent) {
	st.mu.Lock()
	defer st.mu.Unlock()
	st.space.set(x, false)
	st.spare = append(st.spare, x)
	st.spareBytes += x.bytes()
}

func (st *stripe) spareLimit() int64 {
	return min(st.disk.limit.Load()/int64(len(st.disk.stripes))/spareShare, maxSpare)
}

// trim gives freed space back to the file system, until at most limit is left.
func (st *stripe) trim(limit int64) {
	st.mu.Lock()
	defer st.mu.Unlock()
	for st.spareBytes > limit {
		x := st.spare[0]
		st.spare = st.spare[1:]
		st.spareBytes -= x.bytes()
		st.punch(x)
	}
}

// punch makes holes of an extent's free parts. It releases mu while it waits.
func (st *stripe) punch(x extent) {
	runs := slices.Collect(st.space.freeRuns(x))
	if runs == nil {
		return
	}
	for _, run := range runs {
		st.space.set(run, true)
	}
	st.mu.Unlock()
	for _, run := range runs {
		st.pages.punch(run)
	}
	st.mu.Lock()
	for _, run := range runs {
		st.space.set(run, false)
	}
}

// sweep punches all free space if the file holds much of it, as it does when
// its index has been lost. It stops early when told to.
func (st *stripe) sweep(stopped func() bool) {
	info, err := st.data.Stat()
	if used := st.used.Load(); err != nil || allocated(info) <= used+used/spareShare {
		return
	}
	for g := int64(0); g < maxGroups && g*maxRecord < info.Size() && !stopped(); g++ {
		st.mu.Lock()
		st.space.group(uint32(g))
		if len(st.space.groups) > len(st.space.longest)/2 {
			st.space.summarise()
		}
		st.punch(extent{uint32(g) * groupBlocks, groupBlocks})
		st.mu.Unlock()
	}
}
