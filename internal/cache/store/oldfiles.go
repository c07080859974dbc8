package store

import (
	"cmp"
	"encoding/hex"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"huecache/internal/layout"
)

// Format 1 has a file for each record, at objects/[XX/]<ID><label> in hex. Each
// moves into a stripe when it is asked for, or else in the background, and its
// file is removed once it is there.
const (
	oldFilesDir = "objects"
	oldPartial  = "partial"
	oldVersion  = 1
)

type oldFile struct {
	disk     *disk
	name     [len(ID{}) + 8]byte
	modified int64
	held     *[]byte // its content, if it had to go before it could be moved
	blocks   uint16
	sharded  bool
}

func (f *oldFile) id() ID { return ID(f.name[:]) }

func (f *oldFile) path() string {
	name := hex.EncodeToString(f.name[:])
	if f.sharded {
		return filepath.Join(f.disk.dir.path, oldFilesDir, name[:2], name)
	}
	return filepath.Join(f.disk.dir.path, oldFilesDir, name)
}

// listOldFiles lists them oldest first, and leaves files that are not records.
func (d *disk) listOldFiles() error {
	root := filepath.Join(d.dir.path, oldFilesDir)
	if !exists(root) {
		return nil
	}
	d.migrating.Store(true)
	if err := os.RemoveAll(filepath.Join(root, oldPartial)); err != nil {
		return err
	}
	var listing sync.Mutex
	var group errgroup.Group
	group.SetLimit(maxReads / 4)
	for shard := -1; shard < 256; shard++ {
		group.Go(func() error {
			files, err := d.listShard(root, shard)
			listing.Lock()
			defer listing.Unlock()
			d.oldFiles = append(d.oldFiles, files...)
			return err
		})
	}
	err := group.Wait()
	slices.SortFunc(d.oldFiles, func(a, b oldFile) int { return cmp.Compare(a.modified, b.modified) })
	return err
}

// listShard lists the directory for a first byte of names, or for -1 the root.
func (d *disk) listShard(path string, shard int) (files []oldFile, err error) {
	if shard >= 0 {
		path = filepath.Join(path, hex.EncodeToString([]byte{byte(shard)}))
		if !exists(path) {
			return nil, nil
		}
	}
	dir, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	for err == nil {
		var batch []os.FileInfo
		batch, err = dir.Readdir(1024)
		for _, info := range batch {
			f := oldFile{disk: d, sharded: shard >= 0, modified: info.ModTime().UnixNano()}
			name, _ := hex.DecodeString(info.Name())
			copy(f.name[:], name)
			ours := hex.EncodeToString(f.name[:]) == info.Name() && (shard < 0 || int(name[0]) == shard)
			if ours && info.Mode().IsRegular() {
				f.blocks = uint16(layout.WholeBlocks(min(max(info.Size(), 1), maxRecord)) / diskBlock)
				files = append(files, f)
			}
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return files, err
}

// holdOldFile moves the oldest file into memory, to free an inode for a stripe.
func (d *disk) holdOldFile() bool {
	for i := range d.oldFiles[:min(len(d.oldFiles), maxReads)] {
		if f := &d.oldFiles[i]; f.held == nil {
			data, _ := f.read() // what cannot be read counts as damaged later
			f.held = &data
			return os.Remove(f.path()) == nil
		}
	}
	return false
}

func (f *oldFile) read() ([]byte, error) {
	if f.held != nil {
		return *f.held, nil
	}
	if f.blocks == groupBlocks {
		return nil, errDamaged // no record was that large
	}
	return os.ReadFile(f.path())
}
