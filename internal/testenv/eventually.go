package testenv

import (
	"context"
	"testing"
	"time"

	"huecache/internal/poll"
)

// Patience bounds a test's wait for a condition. It is long because tests share a machine.
const Patience = 90 * time.Second

// Eventually waits until a condition holds, and fails the test if it never does.
// what states the condition, such as "the store is empty".
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	EventuallyNil(t, poll.Condition(what, holds))
}

// EventuallyNil is Eventually for a check that says what is still wrong. The test fails with its last error.
func EventuallyNil(t testing.TB, check func() error) {
	t.Helper()
	// The test's own context would end before its cleanups, which may wait too.
	if err := poll.Until(context.Background(), Patience, check); err != nil {
		t.Fatal(err)
	}
}
