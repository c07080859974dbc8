package store

import (
	"errors"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestAFailedSyncOfTheDataDropsTheDisk(t *testing.T) {
	s := open(t, 1<<20, 0, t.TempDir())
	st := put(t, s, 1, 100).stripe
	// A pipe cannot be synced, while the index still can.
	r, w, err := os.Pipe()
	check(t, err)
	defer r.Close()
	defer w.Close()
	check(t, unix.Dup3(int(w.Fd()), int(st.data.Fd()), unix.O_CLOEXEC))
	s.upkeep.tend(s.disks.dirs[0], time.Now(), false, true)
	if err := s.Disks()[0].Failure; err == nil {
		t.Error("the disk is still in use")
	}
}

func TestADiskThatSilentlyLosesWritesIsDropped(t *testing.T) {
	lose := func(r *Record) {
		x := r.place.extent()
		_, err := r.stripe.data.WriteAt(make([]byte, x.bytes()), x.offset())
		check(t, err)
	}
	s := open(t, 1<<20, 0, tmpfs(t))
	for n := range 2 * maxReadErrors {
		lose(put(t, s, n, 100))
	}
	// A loss of power does the same to the records of an earlier run.
	s = reopenStore(t, s)
	for n := range 2 * maxReadErrors {
		if s.Get(idOf(n)) != nil || s.Disks()[0].Failure != nil {
			t.Fatalf("after record %d of the earlier run: %+v", n, s.Disks())
		}
	}
	for n := 1; n <= maxReadErrors; n++ {
		lose(put(t, s, n, 100))
		s.Get(idOf(n))
	}
	if err := s.Disks()[0].Failure; !errors.Is(err, errLostWrites) {
		t.Errorf("the disk's failure is %v", err)
	}
}
