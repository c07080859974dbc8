package store

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"huecache/internal/layout"
	"huecache/internal/testenv"
)

// tmpfs returns the path of a file system that is mounted nowhere, and so ends with the test.
func tmpfs(t testing.TB, options ...string) string {
	t.Helper()
	testenv.Root(t)
	context, err := unix.Fsopen("tmpfs", unix.FSOPEN_CLOEXEC)
	check(t, err)
	defer unix.Close(context)
	for _, option := range options {
		name, value, _ := strings.Cut(option, "=")
		check(t, unix.FsconfigSetString(context, name, value))
	}
	check(t, unix.FsconfigCreate(context))
	mount, err := unix.Fsmount(context, unix.FSMOUNT_CLOEXEC, 0)
	check(t, err)
	t.Cleanup(func() { unix.Close(mount) })
	return fmt.Sprint("/proc/self/fd/", mount)
}

// breakDisk makes every read and write of a disk's records fail.
func breakDisk(t *testing.T, d *disk) {
	t.Helper()
	broken, err := os.Open(t.TempDir())
	check(t, err)
	defer broken.Close()
	for _, st := range d.stripes {
		check(t, unix.Dup3(int(broken.Fd()), int(st.data.Fd()), unix.O_CLOEXEC))
	}
}

func TestTheFilesNeverTakeMoreThanTheCapacity(t *testing.T) {
	const capacity = 900 << 10
	s := open(t, capacity, 0, tmpfs(t))
	for n := range 1000 {
		put(t, s, n%90, mixedSize(n))
		if onDisks(t, s) != s.Stats().Bytes || s.Stats().Bytes > capacity {
			t.Fatalf("%d bytes are on disk; %+v", onDisks(t, s), s.Stats())
		}
	}
	check(t, s.Close())
	_, index := stripePaths(s.disks.dirs[0].path, 0)
	check(t, os.Remove(index))
	s = reopenStore(t, s)
	testenv.Eventually(t, "the space of a lost index is given back", func() bool { return onDisks(t, s) == 0 })
}

func TestDisksShareTheCapacityByTheirSizes(t *testing.T) {
	s := open(t, 4<<20, 0, tmpfs(t, "size=8m"), tmpfs(t, "size=24m"))
	for n := range 1000 {
		put(t, s, n, mixedSize(n))
	}
	for i, d := range s.Disks() {
		if share := int64(1+2*i) << 20; d.Capacity != share || d.Bytes > share+90000 || d.Bytes < share-200000 {
			t.Errorf("disk %d is %+v", i, d)
		}
	}
}

func TestAFullDiskEvictsAndGrowsAgain(t *testing.T) {
	for _, disks := range []int{1, 2} {
		dirs := []string{tmpfs(t, "size=4m", "nr_inodes=6"), tmpfs(t, "size=4m", "nr_inodes=4")}[:disks]
		foreign := filepath.Join(dirs[0], "foreign")
		check(t, os.WriteFile(foreign, noise, 0o600))
		s := open(t, 1<<30, 0, dirs...)
		for n := range 600 {
			if put(t, s, n, mixedSize(n)) == nil || !stored(t, s, n) {
				t.Fatalf("record %d was not stored: %+v", n, s.Disks())
			}
		}
		before := s.Disks()[0]
		if !before.Full || before.Failure != nil || before.Bytes < 3<<19 {
			t.Errorf("the disk is %+v", before)
		}
		check(t, os.Remove(foreign))
		testenv.Eventually(t, "the disk grows", func() bool { return s.Disks()[0].Capacity > 3<<20 })
	}
}

func TestAFailedDiskIsDroppedAndComesBackEmpty(t *testing.T) {
	const records = 100
	for name, provoke := range map[string]func(s *Store){
		"reading": func(s *Store) { countStored(t, s, records) },
		"writing": func(s *Store) { put(t, s, records, 10); put(t, s, records+1, 10) },
	} {
		s := open(t, 2<<20, 0, t.TempDir(), t.TempDir())
		for n := range records {
			put(t, s, n, 10)
		}
		breakDisk(t, s.disks.dirs[1].disk.Load())
		provoke(s)
		if d := s.Disks(); d[0].Failure != nil || d[1].Failure == nil || d[1].Failures != 1 {
			t.Fatalf("%s: the disks are %+v", name, d)
		}
		if got := countStored(t, s, records); got != records/2 || put(t, s, 500, 10) == nil || s.Sync() != nil {
			t.Errorf("%s: %d records are left, or the store does not go on", name, got)
		}
		// A purge has not reached the failed disk.
		s = reopenStore(t, s)
		if countStored(t, s, records) != records/2 || s.Disks()[1].Failure != nil {
			t.Errorf("%s: %+v after a restart", name, s.Disks())
		}
	}
}

func TestADirectoryThatWasLeftOutIsEmptied(t *testing.T) {
	a, b, c := t.TempDir(), t.TempDir(), t.TempDir()
	s := open(t, 1<<20, 0, a, b)
	for n := range 10 {
		put(t, s, n, 10)
	}
	for _, step := range []struct {
		dirs []string
		want int
	}{{[]string{c, b, a}, 10}, {[]string{a, c}, 5}, {[]string{a, b, c}, 5}} {
		check(t, s.Close())
		s = open(t, 1<<20, 0, step.dirs...)
		if countStored(t, s, 10) != step.want {
			t.Fatalf("%v has %d records, not %d", step.dirs, s.Stats().Records, step.want)
		}
	}
}

func TestStartsWithoutADirectoryThatFailsButNotWithoutAll(t *testing.T) {
	bad := filepath.Join(os.DevNull, "store")
	if s := open(t, 1<<20, 0, bad, t.TempDir()); s.Disks()[0].Failure == nil || put(t, s, 1, 10) == nil {
		t.Errorf("the disks are %+v", s.Disks())
	}
	if _, err := Open(Config{Dirs: []string{bad}}); err == nil || !strings.Contains(err.Error(), os.DevNull) {
		t.Errorf("error = %v", err)
	}
}

func TestARemovedDirectoryIsMadeAgain(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "store")
	s := open(t, 1<<20, 0, dir)
	put(t, s, 1, 10)
	check(t, os.RemoveAll(dir))
	testenv.Eventually(t, "the disk is back", func() bool {
		return s.Disks()[0].Failures > 0 && put(t, s, 2, 10) != nil
	})
	s = reopenStore(t, s)
	if stored(t, s, 1) || !stored(t, s, 2) {
		t.Errorf("stats = %+v", s.Stats())
	}
}

func TestMigrationNeedsNoSecondCopyAndNoFreeInode(t *testing.T) {
	const records, size = 20, 190000
	// Root, FORMAT, objects, and a directory for every other record.
	dir := tmpfs(t, "size=3900k", fmt.Sprint("nr_inodes=", 3+records+records/2))
	writeFormat1(t, dir, records, func(int) int { return size })
	s := open(t, records*layout.RecordSize(4, size), 0, dir)
	migrated(t, dir)
	if countStored(t, s, records) != records {
		t.Errorf("%+v on %+v", s.Stats(), s.Disks())
	}
}
