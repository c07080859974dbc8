package store

import (
	"sync"
	"sync/atomic"
)

// changeLocks orders the changes to the disks.
type changeLocks struct {
	// changing is shared by all who change the disks, so that Sync and Close can wait for them.
	changing sync.RWMutex
	// keys order the changes to one key.
	keys   [1024]sync.Mutex
	closed atomic.Bool
}

// change runs an edit of one key, unless the store is closed.
func (c *changeLocks) change(key uint64, edit func()) {
	c.changing.RLock()
	defer c.changing.RUnlock()
	if c.closed.Load() {
		return
	}
	lock := c.of(key)
	lock.Lock()
	defer lock.Unlock()
	edit()
}

func (c *changeLocks) of(key uint64) *sync.Mutex { return &c.keys[key%uint64(len(c.keys))] }
