package poll

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

var errNotYet = errors.New("not yet")

func TestUntilStopsAtTheFirstSuccess(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		checks := 0
		err := Until(t.Context(), time.Minute, func() error {
			checks++
			if checks < 20 {
				return errNotYet
			}
			return nil
		})
		if err != nil || checks != 20 {
			t.Errorf("%d checks ended in %v", checks, err)
		}
	})
}

func TestUntilReportsTheLastErrorAfterTheTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		err := Until(t.Context(), time.Minute, func() error { return errNotYet })
		if waited := time.Since(began); !errors.Is(err, errNotYet) || waited.Truncate(time.Second) != time.Minute {
			t.Errorf("it ended after %v in %v", waited, err)
		}
	})
}

func TestUntilEndsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	err := Until(ctx, time.Hour, func() error {
		cancel()
		return errNotYet
	})
	if !errors.Is(err, context.Canceled) || !errors.Is(err, errNotYet) {
		t.Errorf("it ended in %v", err)
	}
}
