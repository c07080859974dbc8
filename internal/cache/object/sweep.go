package object

import (
	"encoding/binary"
	"errors"
	"os"
	"slices"
	"time"

	"huecache/internal/cache/store"
)

const (
	// restRatio is how much longer than a sweep the rest after it is. One sweep serves all the bans
	// that have come before it, so a stream of purges takes a fixed share of the disks' time.
	restRatio = 4
	// sweepRetry follows a sweep that has failed.
	sweepRetry = 10 * time.Second
)

// keepSweeping runs until no ban is left, or the store is closed.
func (x *Index) keepSweeping() {
	for due := x.dueBans(); due != nil; due = x.dueBans() {
		began := time.Now()
		err := x.sweep(due)
		var rest time.Duration
		switch {
		case errors.Is(err, os.ErrClosed):
			return
		case err != nil:
			x.config.Warn("cannot remove the purged objects yet; they stay hidden", "error", err)
			rest = sweepRetry
		case x.store.Stats().Marked > tinyStore:
			rest = restRatio * time.Since(began)
		}
		select {
		case <-x.bans.closing:
			return
		case <-time.After(rest):
		}
	}
}

// dueBans returns those for the next sweep. If there are none, the caller is no longer the sweeper.
func (x *Index) dueBans() []*Ban {
	b := &x.bans
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.inForce) == 0 {
		b.sweeping = false
		return nil
	}
	return slices.Clone(b.inForce)
}

// sweep reads every head, removes the banned objects, and lifts the bans that it has begun with.
func (x *Index) sweep(due []*Ban) error {
	for i := range x.Purges.saving {
		awaitSaving(&x.Purges.saving[i])
	}
	if err := x.store.Scan(x.sweepHead); err != nil {
		return err
	}
	// This also fails if the store has closed, and so has cut the scan short.
	if err := x.store.Sync(); err != nil {
		return err
	}
	x.lift(due)
	if err := x.SaveBans(); err != nil {
		x.config.Warn("cannot update the list of bans; the next start will sweep again", "error", err)
	}
	return nil
}

func (x *Index) sweepHead(id store.ID, meta []byte) {
	h, ok := decodeKey(meta)
	if !ok {
		return
	}
	ban := x.banOf(h.Key, h.Sent)
	if ban == nil {
		return
	}
	x.store.Delete(h.chunkIDs(h.Size)...)
	if x.store.Delete(id) > 0 && h.Status != selectorStatus {
		ban.removed.Add(1)
	}
}

// decodeKey is decodeHead without the variant and the header, which take most of its time.
func decodeKey(meta []byte) (Head, bool) {
	var f fixedHead
	n, err := binary.Decode(meta, binary.LittleEndian, &f)
	if err != nil || int64(f.Key) > int64(len(meta)-n) {
		return Head{}, false
	}
	return Head{
		Key: string(meta[n:][:f.Key]), Status: int(f.Status), Size: f.Size, Sent: time.Unix(0, f.Sent), Body: f.Body,
	}, true
}

// lift ends the oldest bans.
func (x *Index) lift(swept []*Ban) {
	b := &x.bans
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, ban := range swept {
		b.byPrefix.remove(ban.prefix, ban)
		close(ban.lifted)
	}
	b.inForce = slices.Delete(b.inForce, 0, len(swept))
	b.unsaved = slices.DeleteFunc(b.unsaved, func(ban *Ban) bool { return closed(ban.lifted) })
	b.outdated = true
}
