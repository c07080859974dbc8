package store

import (
	"cmp"
	"errors"
	"io/fs"
	"iter"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"time"
)

// diskSet is the store's directories, and the disks that work in them.
type diskSet struct {
	dirs []*directory
	log  *slog.Logger
}

// open claims the directories and opens their files. It fails only if none works, or if one must not be used.
func (ds *diskSet) open(paths []string, capacity int64) error {
	failures := make([]error, len(paths))
	for i, path := range paths {
		dir := &directory{path: path, number: i}
		ds.dirs = append(ds.dirs, dir)
		f, err := claim(path)
		failures[i] = err
		if errors.As(err, new(refusal)) {
			return err
		}
		if err == nil {
			dir.disk.Store(newDisk(dir, f))
			dir.device = deviceOf(path)
		}
	}
	ds.share(capacity)
	disks := slices.Collect(ds.working())
	stale := slices.DeleteFunc(slices.Clone(disks), func(d *disk) bool {
		return !slices.ContainsFunc(disks, func(other *disk) bool { return d.format.leftBy(other.format) })
	})
	for _, d := range disks {
		failures[d.dir.number] = ds.prepare(d, slices.Contains(stale, d))
		if failures[d.dir.number] != nil {
			d.failed.Store(true)
			_ = d.close() // it has failed already
		}
	}
	if !slices.Contains(failures, nil) {
		return errors.Join(failures...)
	}
	for i, err := range failures {
		if err != nil {
			ds.report(ds.dirs[i], err)
		}
	}
	return nil
}

func (ds *diskSet) prepare(d *disk, stale bool) error {
	if stale {
		ds.log.Warn("a disk has been out of use and may have missed purges; emptying it", "dir", d.dir.path)
		if err := d.wipe(); err != nil {
			return err
		}
	}
	if err := d.listOldFiles(); err != nil {
		return err
	}
	return d.openStripes()
}

// share divides the capacity by the sizes of the file systems. One whose size is
// not known counts as the others do on average.
func (ds *diskSet) share(capacity int64) {
	sizes := make([]float64, len(ds.dirs))
	var total, known float64
	for d := range ds.working() {
		if size, _ := fileSystem(d.dir.path); size > 0 {
			sizes[d.dir.number] = float64(size)
			total, known = total+float64(size), known+1
		}
	}
	mean := max(total, 1) / max(known, 1)
	total = mean * float64(len(sizes))
	left := capacity
	for i, dir := range ds.dirs {
		dir.share = left
		if i < len(ds.dirs)-1 {
			dir.share = min(int64(float64(capacity)*(cmp.Or(sizes[i], mean)/total)), left)
		}
		left -= dir.share
		if d := dir.disk.Load(); d != nil {
			d.limit.Store(dir.share)
		}
	}
}

// stripe returns the stripe of an entry that is in the index.
func (ds *diskSet) stripe(number uint8) *stripe {
	return ds.dirs[number/maxStripes].disk.Load().stripes[number%maxStripes]
}

func (ds *diskSet) working() iter.Seq[*disk] {
	return func(yield func(*disk) bool) {
		for _, dir := range ds.dirs {
			if d := dir.disk.Load(); d != nil && !d.failed.Load() && !yield(d) {
				return
			}
		}
	}
}

// oldFile needs the ledger's lock.
func (ds *diskSet) oldFile(e entry) *oldFile { return &ds.dirs[e.dir()].disk.Load().oldFiles[e.slot] }

// choose returns the stripe for a new record: the one that has just had room
// made in it, or else one of the emptiest disk.
func (ds *diskSet) choose(withRoom *stripe, cost int64) *stripe {
	if withRoom != nil && !withRoom.disk.failed.Load() && withRoom.disk.room() >= cost && withRoom.balanced() {
		return withRoom
	}
	var best *disk
	for d := range ds.working() {
		if best == nil || d.emptiness(cost) > best.emptiness(cost) {
			best = d
		}
	}
	if best == nil {
		return nil
	}
	return best.nextStripe()
}

func (ds *diskSet) report(dir *directory, err error) {
	dir.failure, dir.retry = err, time.Now().Add(errorWindow)
	if errors.Is(err, fs.ErrNotExist) {
		dir.retry = time.Time{}
	}
	dir.failures++
	ds.log.Error("a disk has failed; serving on without it", "dir", dir.path, "error", err)
}

// mounted reports whether a directory is on its former device, or is a mount
// point. What an unmounted disk leaves there belongs to another file system.
func (ds *diskSet) mounted(path string, former uint64) bool {
	above := deviceOf(filepath.Join(path, ".."))
	if !exists(path) {
		return len(ds.dirs) == 1 && above == former
	}
	return deviceOf(path) == former || deviceOf(path) != above
}

func deviceOf(path string) uint64 {
	info, err := os.Stat(path)
	if err != nil {
		return 0
	}
	return device(info)
}
