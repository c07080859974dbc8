//go:build !linux

package store

import "os"

// pageCache is never trusted here, so every read is copied and checked.
type pageCache struct{}

func newPageCache(*os.File) *pageCache { return nil }
func notifyOpens(chan<- os.Signal)     {}

func (*pageCache) close()                 {}
func (*pageCache) renew()                 {}
func (*pageCache) epoch() uint32          { return 1 }
func (*pageCache) cached(_, _ int64) bool { return true }
func (*pageCache) prefetch(_, _ int64)    {}
func (*pageCache) punch(extent) bool      { return false }
func (*pageCache) detach(extent) bool     { return true }

func (*pageCache) send(uintptr, int64, int64) (int, error) { return 0, errMustCopy }
func sendMore(uintptr, []byte) (int, error)                { return 0, errMustCopy }

func (*pageCache) writeError() error { return nil }
