// Package state keeps a controller's state and decides who leads: in an
// embedded file for one controller, or in etcd for several. Read state.go first, for
// the interface that file.go and etcd.go implement.
package state

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/klauspost/compress/zstd"
)

// format starts every stored value. It rises when an older release would
// misread one.
const format = 1

// The errors that retrying does not mend.
var (
	ErrNewerFormat = errors.New("the state was written by a newer release; upgrade this controller")
	ErrDamaged     = errors.New("the state is damaged")
)

func damaged(reason error) error {
	return fmt.Errorf("%w (%w); restore it from a backup, or move it away to start anew: "+
		"the network keeps its tables until the next plan", ErrDamaged, reason)
}

const termName = "term"

// Store is where state lives.
type Store interface {
	// Campaign waits until this controller leads.
	Campaign(context.Context) (*Term, error)
	Close() error
}

// Term is one spell of leadership, and the only way to the stored values.
type Term struct {
	// Number is above that of every earlier term.
	Number uint64
	// Lost closes when another controller may be leading.
	Lost <-chan struct{}
	// Resign ends the term.
	Resign func()

	values values
	alive  context.Context
}

// Err says why Lost has closed.
func (t *Term) Err() error { return context.Cause(t.alive) }

// Confirm asks the store whether the term still stands.
func (t *Term) Confirm(ctx context.Context) error {
	_, err := t.values.get(ctx, termName)
	return err
}

type values interface {
	// get returns nil for a name that has no value.
	get(ctx context.Context, name string) ([]byte, error)
	// put is atomic, and fails once the term is over.
	put(ctx context.Context, name string, value []byte) error
}

// begin numbers a new term. Starting from the clock keeps terms rising even if
// the store is lost or replaced, so the switches still accept them.
func begin(ctx context.Context, v values, alive context.Context, resign func()) (*Term, error) {
	t := &Term{Lost: alive.Done(), Resign: resign, values: v, alive: alive}
	_, err := t.Load(ctx, termName, &t.Number)
	if err == nil {
		t.Number = max(t.Number+1, uint64(max(0, time.Now().UnixMilli())))
		err = t.Save(ctx, termName, t.Number)
	}
	if err != nil {
		resign()
		return nil, err
	}
	return t, nil
}

// Save replaces a value. Of saves that overlap, some may fail.
func (t *Term) Save(ctx context.Context, name string, value any) error {
	buffer := bytes.NewBuffer(binary.BigEndian.AppendUint32(nil, format))
	w, err := zstd.NewWriter(buffer, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1),
		zstd.WithWindowSize(1<<17))
	if err != nil {
		return err
	}
	err = errors.Join(gob.NewEncoder(w).Encode(value), w.Close())
	if err == nil {
		err = t.values.put(ctx, name, buffer.Bytes())
	}
	if err != nil {
		return fmt.Errorf("saving the %s: %w", name, err)
	}
	return nil
}

// Load reads a value, and reports whether there is one.
func (t *Term) Load(ctx context.Context, name string, value any) (bool, error) {
	data, err := t.values.get(ctx, name)
	if err == nil && data != nil {
		err = decode(data, value)
	}
	if err != nil {
		return false, fmt.Errorf("loading the %s: %w", name, err)
	}
	return data != nil, nil
}

func decode(data []byte, value any) error {
	data, err := unpack(data)
	if err != nil {
		return err
	}
	if err := gob.NewDecoder(bytes.NewReader(data)).Decode(value); err != nil {
		return damaged(err)
	}
	return nil
}

// unpack verifies a value's checksum before any of it is used.
func unpack(data []byte) ([]byte, error) {
	if len(data) <= 4 {
		return nil, damaged(io.ErrUnexpectedEOF)
	}
	if binary.BigEndian.Uint32(data) > format {
		return nil, ErrNewerFormat
	}
	r, err := zstd.NewReader(bytes.NewReader(data[4:]), zstd.WithDecoderConcurrency(1))
	if err != nil {
		return nil, err
	}
	defer r.Close()
	data, err = io.ReadAll(r)
	if err != nil {
		return nil, damaged(err)
	}
	return data, nil
}
