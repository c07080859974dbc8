package object

import (
	"huecache/internal/address"
	"huecache/internal/cache/store"
	"huecache/internal/protocol/nodeinfo"
)

func labelOf(name address.Name) store.Label {
	return store.Label(name.Class)<<nodeinfo.HashBits | store.Label(name.Hash)
}

// ID names the object with a key to the store's policy, with all its variants and chunks.
func ID(key string) uint64 { return keyID(key).Key() }

func tagOf(label store.Label, key string) store.Tag { return store.Tag{Label: label, Object: ID(key)} }

// gather tells the store that an object's records belong together, which those of format 1 do not say.
func (x *Index) gather(o *Object) {
	if o.Inline != nil && o.Variant == "" {
		return
	}
	if label, ok := x.store.Label(o.id); ok && !x.store.Tagged(ID(o.Key), o.records()...) {
		go x.store.Retag(tagOf(label, o.Key), o.records()...)
	}
}

// NameOf returns the class and the hash of the content that a record belongs to.
func NameOf(label store.Label) address.Name {
	return address.Name{
		Class: address.Class(label>>nodeinfo.HashBits) & address.MaxClass, Hash: address.Hash(label) & address.MaxHash,
	}
}

// Name returns the name for routing of an object whose key is its URL. With
// relabel, the first call under new rules also corrects the labels on disk.
func (x *Index) Name(o *Object, namer *address.Namer, relabel bool) address.Name {
	if known := o.named.Load(); known != nil && known.by == namer {
		return known.Name
	}
	name, _ := namer.Name(o.Key) // it is absolute
	o.named.Store(&naming{namer, name})
	if label, ok := x.store.Label(o.id); ok && relabel && label != labelOf(name)|store.Mark {
		go x.store.Retag(tagOf(labelOf(name), o.Key), append(o.records(), o.rootID())...)
	}
	return name
}
