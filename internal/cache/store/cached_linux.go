package store

import (
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"huecache/internal/layout"
)

// noCachestat is set where the kernel is older than 6.5, or a sandbox forbids the call.
var noCachestat atomic.Bool

// countCached returns how many pages under a span are in the page cache, and
// whether the kernel has answered.
func (p *pageCache) countCached(from, to int64) (count int64, ok bool) {
	err := p.do(func(fd int) (err error) {
		if !noCachestat.Load() {
			var stat unix.Cachestat_t
			span := unix.CachestatRange{Off: uint64(from), Len: uint64(to - from)}
			if unix.Cachestat(uint(fd), &span, &stat, 0) == nil {
				count = int64(stat.Cache)
				return nil
			}
			noCachestat.Store(true)
		}
		count, err = p.mappings.mincore(fd, from/diskBlock*diskBlock, layout.WholeBlocks(to))
		return err
	})
	return count, err == nil
}

// mappings serve only to ask which pages are cached, and are never touched. Each
// is longer than the one before, which may still be in use.
type mappings struct {
	mu     sync.Mutex
	all    [][]byte
	closed bool
}

func (m *mappings) mincore(fd int, from, to int64) (count int64, err error) {
	mapping, err := m.reach(fd, to)
	if err != nil {
		return 0, err
	}
	var states [256]byte
	for ; from < to; from += int64(len(states)) * diskBlock {
		n := min(to-from, int64(len(states))*diskBlock)
		start, out := unsafe.Pointer(&mapping[from]), unsafe.Pointer(&states)
		if _, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(start), uintptr(n), uintptr(out)); errno != 0 {
			return 0, errno
		}
		for _, state := range states[:n/diskBlock] {
			count += int64(state & 1)
		}
	}
	return count, nil
}

func (m *mappings) reach(fd int, offset int64) ([]byte, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if n := len(m.all); n > 0 && int64(len(m.all[n-1])) >= offset {
		return m.all[n-1], nil
	}
	length := layout.WholeBlocks(offset+offset/2) + maxRecord
	if m.closed || int64(int(length)) != length {
		return nil, unix.ENOMEM
	}
	mapping, err := unix.Mmap(fd, 0, int(length), unix.PROT_NONE, unix.MAP_SHARED)
	if err == nil {
		m.all = append(m.all, mapping)
	}
	return mapping, err
}

func (m *mappings) close() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, mapping := range m.all {
		_ = unix.Munmap(mapping) // it was mapped
	}
	m.all, m.closed = nil, true
}
