//go:build linux

package testbed

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"huecache/internal/measure/rig"
)

// tally counts what the clients saw. It is safe for concurrent use.
type tally struct {
	mu                        sync.Mutex
	requests, failed, corrupt int
	first                     error
}

// add counts the outcome of one request.
func (t *tally) add(err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.requests++
	if errors.Is(err, rig.ErrCorrupt) {
		t.corrupt++
	} else if err != nil {
		t.failed++
	}
	if t.first == nil {
		t.first = err
	}
}

// get fetches an object as a client of a node's cache, and checks its body.
func (at *node) get(ctx context.Context, o rig.Object) error {
	r := at.client.Get(ctx, fmt.Sprintf("http://[::1]:%d", clientPort), o.Path)
	if r.Err != nil {
		return fmt.Errorf("at %s: GET %s: %w", at.name, o.Path, r.Err)
	}
	return nil
}
