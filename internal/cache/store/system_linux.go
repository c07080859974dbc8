package store

import (
	"errors"
	"io/fs"
	"os"
	"runtime"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

func lockFile(f *os.File) error { return unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB) }

func syncAll(f *os.File) error { return unix.Syncfs(int(f.Fd())) }

func noSpace(err error) bool {
	return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) || errors.Is(err, unix.EFBIG)
}

// fileSystem returns the size of a path's file system and the bytes free in it,
// or zeros if they are not known.
func fileSystem(path string) (size, free int64) {
	var s unix.Statfs_t
	if unix.Statfs(path, &s) != nil {
		return 0, 0
	}
	return int64(s.Blocks) * s.Frsize, int64(s.Bavail) * s.Frsize
}

func allocated(info fs.FileInfo) int64 { return info.Sys().(*syscall.Stat_t).Blocks * 512 }

func device(info fs.FileInfo) uint64 { return info.Sys().(*syscall.Stat_t).Dev }

// newSlab returns pages that last as long as an index. They are outside the heap,
// where the collector would let as much garbage gather again as GOGC says.
func newSlab(owner *index) *[slabPages]page {
	size := int(unsafe.Sizeof([slabPages]page{}))
	memory, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return new([slabPages]page)
	}
	runtime.AddCleanup(owner, func(memory []byte) { _ = unix.Munmap(memory) }, memory)
	return (*[slabPages]page)(unsafe.Pointer(&memory[0]))
}
