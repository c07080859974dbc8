package object

import (
	"encoding/binary"
	"sync"
	"time"

	"huecache/internal/cache/recent"
	"huecache/internal/cache/store"
)

const (
	// purgeHold is how long a node asks no other cache for what it has purged,
	// while the purge reaches them too.
	purgeHold = time.Minute
	// recentPrefixes bounds the prefix purges that are remembered.
	recentPrefixes = 1 << 14
)

// RecentPurges remembers recent purges, so that a response which was on its way
// during one is not stored after it.
type RecentPurges struct {
	// saving is shared by those who store a head, by the object's ID. A purge is noted and then
	// waits for them, so each head is either refused or in the store before the purge looks there.
	saving [256]sync.RWMutex

	objects  recent.Map[struct{}] // by idText
	prefixes prefixSet[*purgedPrefix]

	mu                sync.Mutex
	order             []*purgedPrefix
	latest, forgotten time.Time // of the last prefix that was noted, and that was dropped
}

type purgedPrefix struct {
	prefix string
	at     time.Time
}

func idText(object uint64) string { return string(binary.LittleEndian.AppendUint64(nil, object)) }

func (l *RecentPurges) savingOf(object uint64) *sync.RWMutex {
	return &l.saving[object%uint64(len(l.saving))]
}

// awaitSaving returns once those who held a lock have let go of it.
func awaitSaving(lock *sync.RWMutex) {
	lock.Lock()
	defer lock.Unlock()
}

func (l *RecentPurges) noteObject(object uint64, now time.Time) {
	l.objects.Put(idText(object), struct{}{}, now)
	awaitSaving(l.savingOf(object))
}

// notePrefix leaves the waiting to the sweep.
func (l *RecentPurges) notePrefix(prefix string, now time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.order) == recentPrefixes {
		oldest := l.order[0]
		l.prefixes.remove(oldest.prefix, oldest)
		l.forgotten, l.order = oldest.at, l.order[1:]
	}
	p := &purgedPrefix{prefix, now}
	l.prefixes.put(prefix, p)
	l.order, l.latest = append(l.order, p), now
}

// Since reports whether a key may have been purged at or after a time.
func (l *RecentPurges) Since(key string, t time.Time) bool {
	if l.known(key, t) || l.objects.Forgotten().After(t) {
		return true
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.forgotten.After(t)
}

// Lately reports whether a key is known to have been purged within purgeHold.
func (l *RecentPurges) Lately(key string, now time.Time) bool {
	return l.known(key, now.Add(-purgeHold))
}

func (l *RecentPurges) known(key string, t time.Time) bool {
	if _, exact := l.objects.Since(idText(ID(key)), t); exact {
		return true
	}
	l.mu.Lock()
	latest := l.latest
	l.mu.Unlock()
	if latest.Before(t) {
		return false
	}
	for p := range l.prefixes.over(key) {
		if !p.at.Before(t) {
			return true
		}
	}
	return false
}

// Invalidate removes the object with a key, with all its variants, and returns how many it found.
func (x *Index) Invalidate(key string) int {
	x.Purges.noteObject(ID(key), x.config.Now())
	ids := []store.ID{keyID(key)}
	if o := x.load(ids[0]); o != nil {
		ids = o.records()
	}
	return min(x.store.Delete(append(ids, rootID(key, true))...), 1)
}

// Fingerprint stands for a key in another node's store. It has the store's keys of the two
// records at which a lookup can start, in little endian. Nodes of different releases exchange it.
func Fingerprint(key string) (f [16]byte) {
	binary.LittleEndian.PutUint64(f[:8], rootID(key, false).Key())
	binary.LittleEndian.PutUint64(f[8:], rootID(key, true).Key())
	return f
}

// InvalidateFingerprint is Invalidate for the key with a Fingerprint. It reads no disk if that is not stored.
func (x *Index) InvalidateFingerprint(f [16]byte) error {
	plain, spelled := binary.LittleEndian.Uint64(f[:8]), binary.LittleEndian.Uint64(f[8:])
	x.Purges.noteObject(plain, x.config.Now())
	for _, root := range [...]uint64{plain, spelled} {
		meta, err := x.store.Meta(root)
		if err != nil {
			return err
		}
		if meta == nil {
			continue
		}
		if h, ok := decodeHead(meta); ok {
			x.Invalidate(h.Key)
		}
	}
	return nil
}
