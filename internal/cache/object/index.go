package object

import (
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/zeebo/xxh3"

	"huecache/internal/address"
	"huecache/internal/cache/etag"
	"huecache/internal/cache/semantics"
	"huecache/internal/cache/store"
)

// Store is all that an Index needs of a store; see store.Store.
type Store interface {
	Get(store.ID) *store.Record
	Has(store.ID) bool
	Label(store.ID) (store.Label, bool)
	Put(id store.ID, tag store.Tag, meta, body []byte) (*store.Record, error)
	Tagged(object uint64, ids ...store.ID) bool
	Retag(store.Tag, ...store.ID)
	Delete(...store.ID) int
	Scan(visit func(id store.ID, meta []byte)) error
	Meta(key uint64) ([]byte, error)
	Sync() error
	Stats() store.Stats
	Disks() []store.Disk
}

// ErrGone says that bytes are not stored, or no longer.
var ErrGone = store.ErrGone

// Config describes an Index.
type Config struct {
	MaxAdaptiveTTL time.Duration
	Now            func() time.Time
	Warn           func(message string, attributes ...any)
}

// Index is the objects in a store. It is safe for concurrent use.
type Index struct {
	Purges RecentPurges

	config Config
	store  Store
	bans   bans
	// selecting is held from a selector's lookup until its variant is stored, so that two variants agree on one.
	selecting [256]sync.Mutex
}

// NewIndex returns the index of a store, with the bans that an earlier run has not swept.
func NewIndex(s Store, config Config) *Index {
	x := &Index{config: config, store: s}
	x.bans.closing = make(chan struct{})
	x.loadBans()
	return x
}

// New returns an object that is not stored.
func (x *Index) New(h Head) *Object {
	tag := h.Header.Get("Etag")
	// An older release, here or at a peer, gives all immutable bodies of one size the same tag.
	if etag.SizeOnly(tag) {
		h.Header = h.Header.Clone()
		h.Header.Set("Etag", etag.Immutable(h.Size, string(h.Body[:])))
	}
	o := &Object{Head: h}
	o.Varies, _ = semantics.VaryNames(h.Header)
	o.Fresh = semantics.NewFreshness(h.Status, h.Header, h.Sent, h.Received, x.config.MaxAdaptiveTTL)
	// Only a whole body can be checked against a digest, so no part of such a one is fetched alone.
	if h.Status == http.StatusOK && h.Size != UnknownSize && !etag.IsChecked(tag) {
		o.Validator = semantics.StrongValidator(h.Header)
	}
	return o
}

// WithHeader returns a stored object with other fields. Later lookups find that, for as long as it stays in memory.
func (x *Index) WithHeader(o *Object, header http.Header) *Object {
	h := o.Head
	h.Header = header
	changed := x.New(h)
	changed.ShareBody(o)
	if r := x.store.Get(o.id); r != nil {
		r.View.CompareAndSwap(o, changed)
	}
	return changed
}

// keyID need not resist collisions: a lookup compares the whole key.
func keyID(key string) store.ID { return xxh3.HashString128(key).Bytes() }

// variantID depends on the selector's random body, so that removing a selector
// puts all of its variants out of reach at once.
func variantID(selector *Object, variant string) store.ID {
	return keyID(string(selector.Body[:]) + variant)
}

// rootID names the record at which a lookup starts. The unusual spellings of a key are
// variants under a selector of their own, so that a purge of the key reaches them all.
func rootID(key string, spelled bool) store.ID {
	if spelled {
		key += "\nspelled"
	}
	return keyID(key)
}

// Variant tells apart the responses of one key: by the spelling of the request's target (see
// target.Target), and by the request's fields with these names. It starts with a slash if there is a spelling.
func Variant(spelling string, names []string, request http.Header) string {
	if spelling != "" {
		spelling += "\n"
	}
	return spelling + semantics.Variant(names, request)
}

func (h *Head) rootID() store.ID { return rootID(h.Key, strings.HasPrefix(h.Variant, "/")) }

// Lookup returns the stored response for a request, if any, and as much of the request's variant as is known.
func (x *Index) Lookup(key, spelling string, request func() http.Header) (*Object, string) {
	o, variant := x.load(rootID(key, spelling != "")), Variant(spelling, nil, nil)
	if o != nil && o.Key == key && o.Status == selectorStatus {
		if len(o.Varies) > 0 {
			variant = Variant(spelling, o.Varies, request())
		}
		id := variantID(o, variant)
		// The selector may be ahead of its first variant, whose fetch is not listed under that variant.
		o = x.load(id)
		if o == nil {
			lock := x.selectingOf(key)
			lock.Lock()
			o = x.load(id)
			lock.Unlock()
		}
	}
	if o == nil || o.Key != key || o.Variant != variant {
		return nil, variant
	}
	// It goes now, since a new response would take its head's place, and no sweep would find its chunks.
	if ban := x.banOf(o.Key, o.Sent); ban != nil {
		if x.drop(o) {
			ban.removed.Add(1)
		}
		return nil, variant
	}
	return o, variant
}

func (x *Index) load(id store.ID) *Object {
	r := x.store.Get(id)
	if r == nil {
		return nil
	}
	if o, ok := r.View.Load().(*Object); ok {
		return o
	}
	h, ok := decodeHead(r.Meta)
	if !ok {
		return nil
	}
	o := x.storedObject(h, id, r)
	x.gather(o)
	return o
}

func (x *Index) storedObject(h Head, id store.ID, r *store.Record) *Object {
	o := x.New(h)
	o.id = id
	if r.Size == h.Size {
		o.Inline = r
	}
	r.View.CompareAndSwap(nil, o)
	return r.View.Load().(*Object)
}

// Save stores a head with an inline body or none. It returns nil if the object
// was refused, or purged since it was asked for.
func (x *Index) Save(h Head, name address.Name, body []byte) *Object {
	saving := x.Purges.savingOf(ID(h.Key))
	saving.RLock()
	defer saving.RUnlock()
	x.bans.noteSent(h.Sent)
	if x.Purges.Since(h.Key, h.Sent) {
		return nil
	}
	id, label := keyID(h.Key), labelOf(name)
	if h.Variant != "" {
		lock := x.selectingOf(h.Key)
		lock.Lock()
		defer lock.Unlock()
		selector := x.selector(h, label)
		if selector == nil {
			return nil
		}
		id = variantID(selector, h.Variant)
	}
	return x.putHead(h, id, label, body)
}

func (x *Index) selectingOf(key string) *sync.Mutex { return &x.selecting[keyID(key)[0]] }

func (x *Index) selector(h Head, label store.Label) *Object {
	names, _ := semantics.VaryNames(h.Header)
	id := h.rootID()
	o := x.load(id)
	if o != nil && o.Key == h.Key && o.Status == selectorStatus && slices.Equal(o.Varies, names) &&
		x.banOf(o.Key, o.Sent) == nil {
		return o
	}
	h = Head{Key: h.Key, Header: http.Header{"Vary": names}, Sent: h.Sent, Received: h.Received, Body: NewBodyID()}
	return x.putHead(h, id, label, nil)
}

func (x *Index) putHead(h Head, id store.ID, label store.Label, body []byte) *Object {
	r := x.put(id, tagOf(label|store.Mark, h.Key), h.encode(), body)
	if r == nil {
		return nil
	}
	return x.storedObject(h, id, r)
}

func (x *Index) put(id store.ID, tag store.Tag, meta, body []byte) *store.Record {
	r, err := x.store.Put(id, tag, meta, body)
	if err != nil {
		x.config.Warn("cannot store; serving without storing", "error", err)
	}
	return r
}

// Drop removes an object, but not a newer response that has taken its place.
func (x *Index) Drop(o *Object) { x.drop(o) }

// drop reports whether it has removed the head.
func (x *Index) drop(o *Object) bool {
	current := x.load(o.id)
	removed := current != nil && current.Body == o.Body && x.store.Delete(o.id) > 0
	x.store.Delete(o.records()[1:]...)
	return removed
}

// Touch counts a use of an object's head, and reports whether that is stored.
func (x *Index) Touch(o *Object) bool { return x.store.Get(o.id) != nil }
