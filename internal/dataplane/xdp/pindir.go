//go:build linux

package xdp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// pinName gives a map's file name, in which a BPF filesystem allows no dot.
func pinName(name string) string { return strings.Replace(name, tablesMap, "tables", 1) }

// lockPinDir keeps a second process from the directory, until the file is closed.
func lockPinDir(dir string) (*os.File, error) {
	f, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	err = onBPFFS(dir)
	if err != nil {
		f.Close()
		return nil, err
	}
	if err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		f.Close()
		return nil, fmt.Errorf("another switch is running on %s; stop it, or choose another --pin-dir", dir)
	}
	return f, nil
}

func onBPFFS(dir string) error {
	var stat unix.Statfs_t
	if err := unix.Statfs(dir, &stat); err != nil || uint32(stat.Type) != unix.BPF_FS_MAGIC {
		return fmt.Errorf("%s is not a directory in a BPF filesystem; "+
			"run 'mount -t bpf bpf /sys/fs/bpf' and choose a --pin-dir below it", dir)
	}
	return nil
}

// openPinned takes over the maps of an earlier run. It reports false if there
// were none.
func (d *Datapath) openPinned(specs map[string]*ebpf.MapSpec) (bool, error) {
	if d.pinDir == "" {
		return false, nil
	}
	d.pinDir = filepath.Clean(d.pinDir)
	// An empty directory holds nothing to keep, and pinAll makes it again.
	if err := onBPFFS(filepath.Dir(d.pinDir)); err != nil {
		return false, err
	}
	err := unix.Rmdir(d.pinDir)
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	lock, err := lockPinDir(d.pinDir)
	if err != nil {
		return false, err
	}
	d.onClose(func() { lock.Close() })
	if err := d.openMap(metaMap); err != nil {
		return false, err
	}
	raw, err := d.maps[metaMap].LookupBytes(uint32(0))
	if err != nil || len(raw) < 4 {
		return false, fmt.Errorf("%s was not made by huecache; choose another --pin-dir", d.pinDir)
	}
	version := binary.LittleEndian.Uint32(raw)
	if version < 1 || version > layoutVersion {
		return false, fmt.Errorf("%s has layout version %d, and this huecache knows %d; run the release that made it, "+
			"or remove it with 'huecache switch --detach'", d.pinDir, version, layoutVersion)
	}
	for name := range specs {
		if name != metaMap && (version > 1 || name != movesMap && name != changesMap) {
			if err := d.openMap(name); err != nil {
				return false, err
			}
		}
	}
	if err := d.openMap(oldPinsMap); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return false, err
	}
	return true, d.maps[metaMap].Lookup(uint32(0), &d.meta)
}

func (d *Datapath) openMap(name string) error {
	m, err := ebpf.LoadPinnedMap(filepath.Join(d.pinDir, pinName(name)), nil)
	if err != nil {
		return fmt.Errorf("open the map %s in %s: %w; choose a --pin-dir that only huecache uses",
			pinName(name), d.pinDir, err)
	}
	d.maps[name] = m
	return nil
}

// pinAll makes the directory appear whole or not at all.
func (d *Datapath) pinAll() error {
	if d.pinDir == "" {
		return nil
	}
	draft, err := os.MkdirTemp(filepath.Dir(d.pinDir), filepath.Base(d.pinDir)+"-new")
	if err != nil {
		return err
	}
	defer os.RemoveAll(draft)
	lock, err := lockPinDir(draft)
	if err != nil {
		return err
	}
	d.onClose(func() { lock.Close() })
	for name, m := range d.maps {
		if err := m.Pin(filepath.Join(draft, pinName(name))); err != nil {
			return err
		}
	}
	return os.Rename(draft, d.pinDir)
}

// repin puts a map in the place of the pinned one, atomically.
func (d *Datapath) repin(name string) error {
	// Pinning a map that has a pin would move that pin.
	m, err := d.maps[name].Clone()
	if err != nil {
		return err
	}
	defer m.Close()
	path := filepath.Join(d.pinDir, pinName(name))
	os.Remove(path + "-new")
	if err := m.Pin(path + "-new"); err != nil {
		return err
	}
	return os.Rename(path+"-new", path)
}

func (d *Datapath) unpin(name string) {
	if d.pinDir != "" {
		os.Remove(filepath.Join(d.pinDir, pinName(name)))
	}
}

// Remove detaches the programs of a pin directory of any version, and deletes it.
func Remove(dir string) error {
	lock, err := lockPinDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer lock.Close()
	if _, err := os.Stat(filepath.Join(dir, metaMap)); err != nil {
		return fmt.Errorf("%s was not made by huecache, so it is left as it is", dir)
	}
	if err := detachExcept(dir, nil); err != nil {
		return err
	}
	return os.RemoveAll(dir)
}
