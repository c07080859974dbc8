//go:build !linux

package store

import (
	"errors"
	"io/fs"
	"os"
	"runtime"
	"syscall"
)

// windowsDiskFull is ERROR_DISK_FULL.
const windowsDiskFull = syscall.Errno(112)

func lockFile(*os.File) error { return nil }

func syncAll(f *os.File) error { return f.Sync() }

func noSpace(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) || errors.Is(err, syscall.EFBIG) ||
		runtime.GOOS == "windows" && errors.Is(err, windowsDiskFull)
}

func fileSystem(string) (size, free int64) { return 0, 0 }

func allocated(fs.FileInfo) int64 { return 0 }

func device(fs.FileInfo) uint64 { return 0 }

func newSlab(*index) *[slabPages]page { return new([slabPages]page) }
