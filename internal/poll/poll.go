// Package poll waits for a condition that nothing announces, by checking it again and again.
// The demo calls Until, and tests reach it through testenv.Eventually.
package poll

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// The pause between two checks doubles from the shortest to the longest. A condition that
// holds soon is then seen soon, and a long wait leaves the CPU to what it is waiting for.
const (
	shortestPause = time.Millisecond
	longestPause  = 32 * time.Millisecond
)

// Condition returns a check that passes once a condition holds. what states the condition,
// such as "the store is empty".
func Condition(what string, holds func() bool) func() error {
	return func() error {
		if !holds() {
			return errors.New("never saw that " + what)
		}
		return nil
	}
}

// Until calls check, on the caller's goroutine, until that returns nil. If the timeout passes
// or ctx ends first, the error wraps the last one that check returned.
func Until(ctx context.Context, timeout time.Duration, check func() error) error {
	deadline := time.Now().Add(timeout)
	for pause := shortestPause; ; pause = min(2*pause, longestPause) {
		err := check()
		if err == nil {
			return nil
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("after %v: %w", timeout, err)
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("%w: %w", context.Cause(ctx), err)
		case <-time.After(pause):
		}
	}
}
