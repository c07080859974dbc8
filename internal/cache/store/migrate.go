package store

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

// restoreOldFiles indexes the files, but for those that a kill has left after their move.
func (s *Store) restoreOldFiles(d *disk, order *[]written, surplus *[]departure) {
	for i := len(d.oldFiles) - 1; i >= 0; i-- {
		f := &d.oldFiles[i]
		e := entry{
			key: f.id().Key(), label: Label(binary.BigEndian.Uint64(f.name[len(ID{}):])),
			stripe: inOldFile, block: uint32(d.dir.number), slot: uint32(i), blocks: f.blocks,
		}
		if _, twice := s.lookUp(e.key); twice {
			*surplus = append(*surplus, departure{old: f})
			continue
		}
		s.ledger.count(e, 1)
		d.used.Add(e.cost())
		*order = append(*order, written{f.modified, s.insert(e)})
	}
}

func (s *Store) unlink(f *oldFile) {
	if err := os.Remove(f.path()); err != nil && !errors.Is(err, fs.ErrNotExist) {
		s.fail(f.disk, err)
	}
}

// migrateAll moves a disk's files, and then removes their directories.
func (s *Store) migrateAll(d *disk) {
	s.config.Logger.Info("moving records to the new format", "dir", d.dir.path, "records", len(d.oldFiles))
	for i := 0; i < len(d.oldFiles); {
		var err error
		key := d.oldFiles[i].id().Key()
		s.change(key, func() { err = s.migrate(key) })
		if s.closed.Load() || d.failed.Load() {
			return
		}
		if err == nil {
			i++
		} else {
			time.Sleep(tick)
		}
	}
	s.WithPolicy(func() { d.oldFiles = nil })
	root := filepath.Join(d.dir.path, oldFilesDir)
	subdirectories, _ := filepath.Glob(filepath.Join(root, "[0-9a-f][0-9a-f]"))
	for _, dir := range append(subdirectories, root) {
		_ = os.Remove(dir) // one that has foreign files stays
	}
	d.migrating.Store(syncAll(d.format.file) != nil)
	s.config.Logger.Info("all records are in the new format", "dir", d.dir.path)
}

// migrate moves a record into a stripe if it is still a file. It runs within
// change. An error says that the file cannot be opened for now.
func (s *Store) migrate(key uint64) error {
	if e, _ := s.lookUp(key); e.stripe != inOldFile {
		return nil
	}
	var f *oldFile
	var e entry
	s.WithPolicy(func() {
		e, _ = s.lookUp(key)
		if e.stripe == inOldFile {
			f = s.oldFile(e)
		}
	})
	if f == nil {
		return nil
	}
	data, err := f.read()
	if exhausted(err) {
		return err
	}
	r := &Record{store: s}
	if err == nil && !r.takeOldFile(f.id(), data) || errors.Is(err, fs.ErrNotExist) {
		err = errDamaged
	}
	if err == nil && s.move(f, r, data[:r.Size], slot{entry: e, sequence: f.modified, object: key}) {
		return nil
	}
	if s.removeIf(key, func(entry) bool { return true }) && err != nil {
		s.damaged.Add(1)
		s.readFailed(f.disk, err)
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
func (s *Store) move(f *oldFile, r *Record, body []byte, next slot) (moved bool) {
	if Cost(int64(len(r.Meta)), r.Size) != next.cost() {
		return false
	}
	st := f.disk.nextStripe()
	began := f.disk.fills.Load()
	e, err := st.write(r, body, next)
	for attempt := 0; err != nil; attempt++ {
		if attempt == writeAttempts || f.disk.failed.Load() {
			return false
		}
		if attempt == 0 && noSpace(err) {
			s.unlink(f) // its own room will do
		} else {
			s.writeFailed(f.disk, err, next.cost()<<attempt, began)
		}
		began = f.disk.fills.Load()
		e, err = st.write(r, body, next)
	}
	s.WithPolicy(func() {
		sh := s.shard(e.key)
		sh.Lock()
		defer sh.Unlock()
		if old := sh.find(e.key); old != nil && !f.disk.failed.Load() {
			*old, moved = e, true
			f.disk.used.Add(-e.cost())
			s.ledger.unmigrated--
		}
	})
	s.unlink(f)
	if !moved {
		s.eraseAndTrim([]departure{{entry: e, from: st}})
	}
	return moved
}

// exhausted reports a want of descriptors or memory, which is no fault of a file.
func exhausted(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.ENOMEM)
}
