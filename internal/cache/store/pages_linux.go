package store

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strconv"
	"sync/atomic"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"huecache/internal/layout"
)

// maxFolio is the most pages, in bytes, that the kernel caches as one unit.
const maxFolio = 2 << 20

// backing is how a file's pages can be taken from it while sockets refer to them.
type backing int

const (
	unknownBacking backing = iota // so they are never given to a socket
	memoryBacking
	diskBacking
)

// pageCache is the kernel's copy of a stripe's data file.
type pageCache struct {
	lost    atomic.Pointer[error] // see writeError
	file    syscall.RawConn
	backing backing
	// current is even while the store has a lease on the file. Another program's
	// open then waits until the store has given the lease up.
	current  atomic.Uint32
	mappings mappings
}

func newPageCache(f *os.File) *pageCache {
	p := new(pageCache)
	p.file, _ = f.SyscallConn() // fails only for a nil file
	p.current.Store(1)
	_ = p.do(func(fd int) error {
		p.backing = backingOf(fd)
		if p.backing != diskBacking {
			return nil
		}
		if _, ok := p.countCached(0, diskBlock); !ok { // a sandbox may forbid the question
			p.backing = unknownBacking
			return nil
		}
		// Reading ahead would bring other records' pages back unchecked.
		return unix.Fadvise(fd, 0, 0, unix.FADV_RANDOM)
	})
	p.renew()
	return p
}

func backingOf(fd int) backing {
	var system unix.Statfs_t
	var file unix.Stat_t
	if os.Getpagesize() != diskBlock || unix.Fstatfs(fd, &system) != nil || unix.Fstat(fd, &file) != nil {
		return unknownBacking
	}
	switch uint32(system.Type) {
	case unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC:
		return diskBacking
	case unix.TMPFS_MAGIC:
		if file.Blksize == diskBlock && !mayUseHugePages(file.Dev) {
			return memoryBacking
		}
	}
	return unknownBacking
}

// mayUseHugePages is true of a tmpfs in which a punch may zero a part of a huge
// page that a socket refers to.
func mayUseHugePages(device uint64) bool {
	mounts, err := os.ReadFile("/proc/self/mountinfo")
	number := fmt.Appendf(nil, " %d:%d ", unix.Major(device), unix.Minor(device))
	for line := range bytes.Lines(mounts) {
		if bytes.Contains(line, number) && bytes.Contains(line, []byte("huge=")) {
			return true
		}
	}
	return err != nil
}

func (p *pageCache) do(call func(fd int) error) (err error) {
	if closed := p.file.Control(func(fd uintptr) { err = call(int(fd)) }); closed != nil {
		return closed
	}
	return err
}

func (p *pageCache) close() {
	p.current.Or(1)
	p.mappings.close()
}

// epoch changes whenever the file stops or starts being the store's alone.
func (p *pageCache) epoch() uint32 { return p.current.Load() }

// notifyOpens sends to a channel when a lease may have to be given up.
func notifyOpens(c chan<- os.Signal) { signal.Notify(c, unix.SIGIO) }

// renew gives the lease up to a program that waits for the file, or takes it if
// no other has the file open. One goroutine calls it.
func (p *pageCache) renew() {
	if p.backing == unknownBacking {
		return
	}
	_ = p.do(func(fd int) error {
		if !exclusive(p.epoch()) {
			_, err := unix.FcntlInt(uintptr(fd), unix.F_SETLEASE, unix.F_WRLCK)
			if err == nil {
				p.current.Add(1)
			}
			return err
		}
		lease, err := unix.FcntlInt(uintptr(fd), unix.F_GETLEASE, 0)
		if err != nil || lease != unix.F_WRLCK {
			p.current.Add(1)
			_, err = unix.FcntlInt(uintptr(fd), unix.F_SETLEASE, unix.F_UNLCK)
		}
		return err
	})
}

// cached reports whether a span is read without the disk.
func (p *pageCache) cached(from, to int64) bool {
	if p.backing != diskBacking {
		return true
	}
	count, ok := p.countCached(from, to)
	return ok && count == (layout.WholeBlocks(to)-from/diskBlock*diskBlock)/diskBlock
}

func (p *pageCache) prefetch(from, to int64) { p.advise(from, to, unix.FADV_WILLNEED) }

func (p *pageCache) advise(from, to int64, advice int) {
	_ = p.do(func(fd int) error { return unix.Fadvise(fd, from, to-from, advice) }) // only advice
}

// writeError returns the error of a write that the kernel has reported as lost, other than to a sync.
func (p *pageCache) writeError() error {
	if err := p.lost.Load(); err != nil {
		return os.NewSyscallError("sync_file_range", *err)
	}
	return nil
}

// punch reports whether an extent has become a hole.
func (p *pageCache) punch(x extent) bool {
	return p.do(func(fd int) error {
		return unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, x.offset(), x.bytes())
	}) == nil
}

// detach reports whether an extent can be written without changing a page that a
// socket refers to, as one does from sendfile until its peer has the bytes.
//
// On tmpfs a punch leaves the old pages to their sockets. On a disk it would zero
// them in place wherever they share a folio with a neighbour. There the kernel is
// asked to drop the pages, which it does only for those that nothing refers to.
func (p *pageCache) detach(x extent) bool {
	if p.backing != diskBacking {
		return p.backing == unknownBacking || p.punch(x)
	}
	from, to := x.offset(), x.offset()+x.bytes()
	dropped := func() bool {
		count, ok := p.countCached(from, to)
		return ok && count == 0
	}
	if dropped() {
		return true
	}
	// A dirty page is not dropped. The kernel reports a lost write only once, so the next sync would miss it.
	err := p.do(func(fd int) error {
		return unix.SyncFileRange(fd, from, to-from, unix.SYNC_FILE_RANGE_WRITE_AND_WAIT)
	})
	if errors.Is(err, unix.EIO) || noSpace(err) {
		p.lost.Store(&err)
	}
	p.advise(from, to, unix.FADV_DONTNEED)
	if dropped() {
		return true
	}
	p.advise(from/maxFolio*maxFolio, (to+maxFolio-1)/maxFolio*maxFolio, unix.FADV_DONTNEED)
	return dropped()
}

// send makes one call of sendfile.
func (p *pageCache) send(socket uintptr, offset, length int64) (n int, err error) {
	err = p.do(func(fd int) error {
		n, err = sendfile(socket, fd, offset, length)
		return err
	})
	switch {
	case errors.Is(err, unix.EINTR):
		return 0, nil
	case err == nil && n > 0:
		return n, nil
	case errors.Is(err, unix.EAGAIN):
		return 0, err
	}
	return 0, errMustCopy // which finds out whether the file or the socket is at fault
}

// sendfile does not tell Go's scheduler, which would wake another thread for so long a call.
// The pages are cached and the socket does not block, so it waits for nothing.
func sendfile(socket uintptr, file int, offset, length int64) (int, error) {
	if strconv.IntSize < 64 { // there the call has another number
		return unix.Sendfile(int(socket), file, &offset, int(length))
	}
	n, _, errno := unix.RawSyscall6(unix.SYS_SENDFILE, socket, uintptr(file), uintptr(unsafe.Pointer(&offset)),
		uintptr(length), 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

// sendMore writes bytes that are to share a packet with the next.
func sendMore(socket uintptr, b []byte) (int, error) {
	n, _, errno := unix.RawSyscall6(unix.SYS_SENDTO, socket, uintptr(unsafe.Pointer(&b[0])), uintptr(len(b)),
		unix.MSG_MORE|unix.MSG_NOSIGNAL, 0, 0)
	switch errno {
	case 0:
		return int(n), nil
	case unix.EINTR:
		return 0, nil
	case unix.EAGAIN:
		return 0, errno
	}
	return 0, errMustCopy
}
