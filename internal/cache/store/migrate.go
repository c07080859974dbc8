package store

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"huecache/internal/layout"
)

// migrator is a writer that moves the records of format 1 into stripes.
type migrator struct{ *writer }

// migrateAll moves a disk's files, and then removes their directories.
func (m *migrator) migrateAll(d *disk) {
	m.disks.log.Info("moving records to the new format", "dir", d.dir.path, "records", len(d.oldFiles))
	for i := 0; i < len(d.oldFiles); {
		var err error
		key := d.oldFiles[i].id().Key()
		m.locks.change(key, func() { err = m.migrate(key) })
		if m.locks.closed.Load() || d.failed.Load() {
			return
		}
		if err == nil {
			i++
		} else {
			time.Sleep(tick)
		}
	}
	m.ledger.locked(func() { d.oldFiles = nil })
	root := filepath.Join(d.dir.path, oldFilesDir)
	subdirectories, _ := filepath.Glob(filepath.Join(root, "[0-9a-f][0-9a-f]"))
	for _, dir := range append(subdirectories, root) {
		_ = os.Remove(dir) // one that has foreign files stays
	}
	d.migrating.Store(syncAll(d.format.file) != nil)
	m.disks.log.Info("all records are in the new format", "dir", d.dir.path)
}

// migrate moves a record into a stripe if it is still a file. It runs within
// change. An error says that the file cannot be opened for now.
func (m *migrator) migrate(key uint64) error {
	if e, _ := m.index.lookUp(key); e.stripe != inOldFile {
		return nil
	}
	var f *oldFile
	var e entry
	m.ledger.locked(func() {
		e, _ = m.index.lookUp(key)
		if e.stripe == inOldFile {
			f = m.disks.oldFile(e)
		}
	})
	if f == nil {
		return nil
	}
	data, err := f.read()
	if exhausted(err) {
		return err
	}
	r := new(Record)
	if err == nil && !r.takeOldFile(f.id(), data) || errors.Is(err, fs.ErrNotExist) {
		err = errDamaged
	}
	if err == nil && m.move(f, r, data[:r.Size], slot{entry: e, sequence: f.modified, object: key}) {
		return nil
	}
	if m.removeIf(key, func(entry) bool { return true }) && err != nil {
		m.damaged.Add(1)
		m.health.readFailed(f.disk, err)
	}
	return nil
}

// takeOldFile fills a record in from a file, and reports whether that is intact.
func (r *Record) takeOldFile(id ID, data []byte) bool {
	if len(data) < footerSize {
		return false
	}
	f := footerOf(data)
	return f.id == id && f.version == oldVersion && f.size+f.trailerSize() == int64(len(data)) &&
		r.takeTrailer(f, data) && r.intact(data[:f.size], 0)
}

// move writes a file's record into a stripe, and points its entry there.
func (m *migrator) move(f *oldFile, r *Record, body []byte, next slot) (moved bool) {
	if layout.RecordSize(int64(len(r.Meta)), r.Size) != next.cost() {
		return false
	}
	st := f.disk.nextStripe()
	began := f.disk.timesFull.Load()
	e, err := st.write(r, body, next)
	for attempt := 0; err != nil; attempt++ {
		if attempt == writeAttempts || f.disk.failed.Load() {
			return false
		}
		if attempt == 0 && noSpace(err) {
			m.eraser.unlink(f) // its own room will do
		} else {
			m.health.writeFailed(f.disk, err, next.cost()<<attempt, began)
		}
		began = f.disk.timesFull.Load()
		e, err = st.write(r, body, next)
	}
	m.ledger.locked(func() {
		sh := m.index.shard(e.key)
		sh.Lock()
		defer sh.Unlock()
		if old := sh.find(e.key); old != nil && !f.disk.failed.Load() {
			*old, moved = e, true
			f.disk.used.Add(-e.cost())
			m.ledger.unmigrated--
		}
	})
	m.eraser.unlink(f)
	if !moved {
		m.eraser.eraseAndTrim([]departure{{entry: e, from: st}})
	}
	return moved
}

// exhausted reports a want of descriptors or memory, which is no fault of a file.
func exhausted(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.ENOMEM)
}
