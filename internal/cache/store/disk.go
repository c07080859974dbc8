package store

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"
)

const (
	maxDirs = inOldFile / maxStripes
	// maxReads bounds the threads and buffers that wait for one disk.
	maxReads = 64
	// stripeLead is how far a stripe may be ahead of its disk's mean.
	stripeLead = 2 << 20
)

// directory is one of the store's places, whether or not its disk works.
type directory struct {
	path   string
	number int
	share  int64 // of the capacity
	disk   atomic.Pointer[disk]

	// diskHealth's lock guards these.
	device   uint64
	failure  error
	failures int64
	retry    time.Time
}

// disk is a directory from its opening until its failure.
type disk struct {
	dir     *directory
	format  *format
	opened  int64 // in Unix nanoseconds, as a slot's sequence is
	stripes []*stripe
	reads   chan struct{}
	retired retiredList
	// oldFiles are the records of format 1. The ledger's lock guards the slice.
	oldFiles  []oldFile
	migrating atomic.Bool
	syncing   sync.Mutex

	used, limit atomic.Int64 // limit is the directory's share, or less if the disk has filled up
	writes      atomic.Uint32
	failed      atomic.Bool

	resizing  sync.Mutex // held while limit changes
	timesFull atomic.Int64
	lastFull  time.Time

	readErrors []time.Time // diskHealth's lock guards it
}

func newDisk(dir *directory, f *format) *disk {
	d := &disk{dir: dir, format: f, opened: time.Now().UnixNano(), reads: make(chan struct{}, maxReads)}
	d.limit.Store(dir.share)
	return d
}

// openStripes opens those that exist, and as many more as the share deserves
// and the file system has inodes for.
func (d *disk) openStripes() error {
	wanted := min(max(int(d.dir.share/stripeBytes), 1), maxStripes)
	for i := wanted; i < maxStripes; i++ {
		if data, _ := stripePaths(d.dir.path, i); exists(data) {
			wanted = i + 1
		}
	}
	for len(d.stripes) < wanted {
		switch st, err := openStripe(d, len(d.stripes)); {
		case err == nil:
			d.stripes = append(d.stripes, st)
		case noSpace(err) && len(d.stripes) > 0:
			return nil
		case !noSpace(err) || !d.holdOldFile():
			return err
		}
	}
	return nil
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// wipe removes every record from a directory that is not in use. Unlinking, unlike
// writing, leaves sockets their pages.
func (d *disk) wipe() error {
	errs := []error{os.RemoveAll(filepath.Join(d.dir.path, oldFilesDir))}
	for i := range maxStripes {
		data, index := stripePaths(d.dir.path, i)
		errs = append(errs, os.RemoveAll(index), os.RemoveAll(data))
	}
	if err := errors.Join(errs...); err != nil {
		return err
	}
	d.format.rename()
	return syncAll(d.format.file)
}

func (d *disk) close() error {
	var errs []error
	for _, st := range d.stripes {
		errs = append(errs, st.close())
	}
	return errors.Join(append(errs, d.format.file.Close())...)
}

func (d *disk) sync() error {
	d.syncing.Lock()
	defer d.syncing.Unlock()
	var errs []error
	for _, st := range d.stripes {
		errs = append(errs, st.slots.sync())
	}
	return errors.Join(errs...)
}

// syncData returns an error if the kernel has failed to write any record out. It tells only a sync of that same file.
func (d *disk) syncData() error {
	var errs []error
	for _, st := range d.stripes {
		if st.unsynced.Swap(false) {
			errs = append(errs, st.data.Sync())
		}
		errs = append(errs, st.pages.writeError())
	}
	return errors.Join(errs...)
}

// present returns an error unless the directory still has the open files.
func (d *disk) present() error {
	for _, st := range d.stripes {
		for _, f := range []*os.File{st.data, st.slots.file} {
			open, err := f.Stat()
			if err != nil {
				return err
			}
			named, err := os.Stat(f.Name())
			if err != nil {
				return err
			}
			if !os.SameFile(open, named) {
				return &fs.PathError{Op: "find the open file at", Path: f.Name(), Err: fs.ErrNotExist}
			}
		}
	}
	return nil
}

// startRead waits until the disk has fewer than maxReads readers, and lends a buffer until done.
func (d *disk) startRead() (buffer *[bufferSize]byte, done func()) {
	d.reads <- struct{}{}
	buffer = takeBuffer()
	return buffer, func() {
		buffers.Put(buffer)
		<-d.reads
	}
}

func (d *disk) room() int64 { return d.limit.Load() - d.used.Load() }

// emptiness is the share of the disk that would be free after a write.
func (d *disk) emptiness(cost int64) float64 {
	return float64(d.room()-cost) / float64(d.limit.Load()+1)
}

func (st *stripe) balanced() bool {
	return st.used.Load() <= st.disk.used.Load()/int64(len(st.disk.stripes))+stripeLead
}

func (d *disk) nextStripe() (st *stripe) {
	for range d.stripes {
		st = d.stripes[d.writes.Add(1)%uint32(len(d.stripes))]
		if st.balanced() {
			break
		}
	}
	return st
}
