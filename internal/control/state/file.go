package state

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"sync"
	"syscall"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

var bucket = []byte("huecache")

// file is a store whose lock is the leadership.
type file struct {
	mu sync.Mutex
	db *bbolt.DB
	// broken is set once bbolt has panicked, and may have left its locks held.
	broken error
}

// OpenFile opens or creates an embedded store. It leaves a file that it cannot
// read whole as it is.
func OpenFile(path string) (Store, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, fmt.Errorf("%w; choose another state file", err)
	}
	f := new(file)
	err := f.guard(func() (err error) {
		err = check(path)
		if err == nil {
			f.db, err = bbolt.Open(path, 0o600, &bbolt.Options{Timeout: time.Second})
		}
		return err
	})
	switch {
	case err == nil:
		return f, nil
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, fmt.Errorf("%s is in use by another controller; stop that one, or share the state through --etcd",
			path)
	case errors.Is(err, ErrDamaged), errors.Is(err, ErrNewerFormat):
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return nil, fmt.Errorf("%s: %w; choose another state file, or move this one away", path, err)
}

// check reads a whole file, if there is one, under a lock that excludes writers.
func check(path string) error {
	if info, err := os.Stat(path); err != nil || info.Size() == 0 {
		return nil
	}
	db, err := bbolt.Open(path, 0, &bbolt.Options{Timeout: time.Second, ReadOnly: true})
	if errors.Is(err, bolterrors.ErrTimeout) || errors.As(err, new(syscall.Errno)) {
		return err
	} else if err != nil {
		return damaged(err)
	}
	defer db.Close()
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	return db.View(func(tx *bbolt.Tx) error {
		if err := checkPages(data, db.Info().PageSize, tx.ID()%2); err != nil {
			return damaged(err)
		}
		return tx.ForEach(func(name []byte, b *bbolt.Bucket) error {
			if !bytes.Equal(name, bucket) || b == nil || b.Get([]byte(termName)) == nil {
				return damaged(errors.New("it is not a controller's"))
			}
			return b.ForEach(func(_, value []byte) error {
				_, err := unpack(value)
				return err
			})
		})
	})
}

// guard runs a use of the file, which someone may cut short or overwrite while it
// is mapped into memory.
func (f *file) guard(use func() error) (err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.broken != nil {
		return f.broken
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			f.broken = damaged(fmt.Errorf("%.100v", cause))
			err = f.broken
		}
	}()
	return use()
}

func (f *file) Campaign(ctx context.Context) (*Term, error) {
	return begin(ctx, f, context.Background(), func() {})
}

func (f *file) Close() error { return f.guard(f.db.Close) }

func (f *file) get(_ context.Context, name string) (value []byte, err error) {
	err = f.transact(f.db.View, func(tx *bbolt.Tx) error {
		if b := tx.Bucket(bucket); b != nil {
			value = bytes.Clone(b.Get([]byte(name)))
		}
		return nil
	})
	return value, err
}

func (f *file) transact(kind func(func(*bbolt.Tx) error) error, body func(*bbolt.Tx) error) error {
	return f.guard(func() error { return kind(body) })
}

func (f *file) put(_ context.Context, name string, value []byte) error {
	return f.transact(f.db.Update, func(tx *bbolt.Tx) error {
		b, err := tx.CreateBucketIfNotExists(bucket)
		if err != nil {
			return err
		}
		return b.Put([]byte(name), value)
	})
}

// Nowhere is the store of a controller that forgets everything when it stops.
type Nowhere struct{}

// Campaign implements Store.
func (n Nowhere) Campaign(ctx context.Context) (*Term, error) {
	return begin(ctx, n, context.Background(), func() {})
}

// Close implements Store.
func (Nowhere) Close() error { return nil }

func (Nowhere) get(context.Context, string) ([]byte, error) { return nil, nil }
func (Nowhere) put(context.Context, string, []byte) error   { return nil }
