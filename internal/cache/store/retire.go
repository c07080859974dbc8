package store

import (
	"errors"
	"io/fs"
	"os"
	"sync"
	"time"
)

// maxRetireWait is the longest pause between two looks at a retired record.
const maxRetireWait = 16 * time.Second

// departure is a record that has left the index, and is still on its disk.
type departure struct {
	entry
	from   *stripe
	old    *oldFile // in place of from
	reader *Record  // if it was being read
}

// retiredList holds the space of records that readers or sockets still refer to.
type retiredList struct {
	sync.Mutex
	list []retired
}

type retired struct {
	departure
	wait time.Duration
	next time.Time
}

func (l *retiredList) add(r retired) {
	l.Lock()
	defer l.Unlock()
	l.list = append(l.list, r)
}

// eraser gives back the disk space of records that have left the index.
type eraser struct {
	// fail drops a disk on which that is impossible.
	fail func(*disk, error)
}

// erase takes records off their disks, and returns a stripe in which that has
// made room, if any. The caller shares the changing lock.
func (er *eraser) erase(gone []departure) (withRoom *stripe) {
	for _, d := range gone {
		if d.old != nil {
			er.unlink(d.old)
			continue
		}
		d.from.count(-d.cost())
		if d.sent || d.reader != nil {
			er.mustWrite(d.from, func() error { return d.from.slots.retire(d.entry) })
		}
		if er.reclaim(d) {
			withRoom = d.from
		} else {
			d.from.disk.retired.add(retired{departure: d})
		}
	}
	return withRoom
}

// eraseAndTrim is erase for a caller that has nothing to write into the room.
func (er *eraser) eraseAndTrim(gone []departure) {
	er.erase(gone)
	for _, d := range gone {
		if d.from != nil {
			d.from.trim(d.from.spareLimit())
		}
	}
}

// reclaim frees a record's slot and space, unless something still refers to it.
func (er *eraser) reclaim(d departure) bool {
	if d.reader != nil && d.reader.pinned() || d.sent && !d.from.pages.detach(d.extent()) {
		return false
	}
	if er.mustWrite(d.from, func() error { return d.from.slots.clear(d.slot) }) {
		d.from.free(d.extent())
	}
	return true
}

// mustWrite drops a disk that cannot note a record's departure, since the
// record would come back at the next start.
func (er *eraser) mustWrite(st *stripe, write func() error) bool {
	err := write()
	if noSpace(err) { // a file system that never writes in place
		st.trim(0)
		err = write()
	}
	if err != nil {
		er.fail(st.disk, err)
	}
	return err == nil
}

// reclaimRetired looks again at the retired records that are due.
func (er *eraser) reclaimRetired(d *disk, now time.Time) {
	d.retired.Lock()
	list := d.retired.list
	d.retired.list = nil
	d.retired.Unlock()
	for _, r := range list {
		if !now.Before(r.next) {
			if er.reclaim(r.departure) {
				r.from.trim(r.from.spareLimit())
				continue
			}
			r.next, r.wait = now.Add(r.wait), min(2*r.wait+tick, maxRetireWait)
		}
		d.retired.add(r)
	}
}

func (er *eraser) unlink(f *oldFile) {
	if err := os.Remove(f.path()); err != nil && !errors.Is(err, fs.ErrNotExist) {
		er.fail(f.disk, err)
	}
}
