package object

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"huecache/internal/durable"
)

// banFile is in each of the store's directories, since any of them may be lost. It has a line for
// each ban in force: a checksum of the rest, the time in Unix nanoseconds, and the quoted prefix.
const banFile = "bans"

// banFiles takes one writer at a time.
type banFiles struct {
	mu sync.Mutex
	// current has the files that lack no saved ban, so that a new one can be appended.
	current map[string]bool
	failed  bool // no file has taken the last change
}

func encodeBans(bans []*Ban) (text []byte) {
	for _, ban := range bans {
		line := fmt.Sprintf("%d %q", ban.at.UnixNano(), ban.prefix)
		text = fmt.Appendf(text, "%08x %s\n", crc32.ChecksumIEEE([]byte(line)), line)
	}
	return text
}

// decodeBans leaves out a last line that is cut short, since its purge was never confirmed.
func decodeBans(text []byte) (bans []*Ban, _ error) {
	for line := range bytes.Lines(text[:bytes.LastIndexByte(text, '\n')+1]) {
		var sum uint32
		var at int64
		ban := new(Ban)
		_, err := fmt.Sscanf(string(line), "%x %d %q", &sum, &at, &ban.prefix)
		ban.at = time.Unix(0, at)
		if err != nil || !bytes.Equal(encodeBans([]*Ban{ban}), line) {
			return nil, errors.New("it is damaged")
		}
		bans = append(bans, ban)
	}
	return bans, nil
}

func (x *Index) banPaths() (paths []string) {
	for _, disk := range x.store.Disks() {
		if disk.Failure == nil {
			paths = append(paths, filepath.Join(disk.Dir, banFile))
		}
	}
	return paths
}

// loadBans puts those of an earlier run in force again.
func (x *Index) loadBans() {
	var all []*Ban
	x.bans.files.current = map[string]bool{}
	for _, path := range x.banPaths() {
		text, err := os.ReadFile(path)
		var bans []*Ban
		if err == nil {
			bans, err = decodeBans(text)
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			x.config.Warn("a list of bans cannot be read, so every stored object is purged", "file", path, "error", err)
			bans = []*Ban{{at: x.config.Now().Round(0)}}
		}
		all = append(all, bans...)
	}
	// A sweep starts with the first, and must not replace the files before the last is in force.
	x.bans.files.mu.Lock()
	defer x.bans.files.mu.Unlock()
	for _, ban := range all {
		if former := x.bans.byPrefix.get(ban.prefix); former == nil || former.at.Before(ban.at) {
			x.addBan(ban.prefix, ban.at)
		}
	}
}

// SaveBans is Sync for the bans alone, and does not wait for the store's other writes.
// One file is enough, since a disk that takes no writes is dropped.
func (x *Index) SaveBans() error {
	b, files := &x.bans, &x.bans.files
	files.mu.Lock()
	defer files.mu.Unlock()
	b.mu.Lock()
	added, all, rewrite := b.unsaved, slices.Clone(b.inForce), b.outdated || files.failed
	b.unsaved, b.outdated = nil, false
	b.mu.Unlock()
	if len(added) == 0 && !rewrite {
		return nil
	}
	var errs []error
	saved := map[string]bool{}
	for _, path := range x.banPaths() {
		var err error
		switch {
		case len(all) == 0:
			err = removeIfPresent(path)
		case files.current[path] && !rewrite:
			err = durable.Append(path, encodeBans(added))
		default:
			err = durable.Replace(path, encodeBans(all))
		}
		if err != nil {
			errs = append(errs, err)
		} else if len(all) > 0 {
			saved[path] = true
		}
	}
	files.current, files.failed = saved, len(all) > 0 && len(saved) == 0
	if files.failed {
		return errors.Join(append(errs, errors.New("no disk has taken the list of bans"))...)
	}
	return nil
}

func removeIfPresent(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
