package object

import (
	"encoding/binary"

	"huecache/internal/address"
	"huecache/internal/cache/semantics"
	"huecache/internal/cache/store"
	"huecache/internal/layout"
)

// chunkID names the chunk that holds the byte at an offset.
func (h *Head) chunkID(offset int64) store.ID {
	id := h.Body
	binary.LittleEndian.PutUint64(id[:], binary.LittleEndian.Uint64(id[:])+uint64(offset/layout.ChunkSize))
	return id
}

func (h *Head) chunkIDs(size int64) []store.ID {
	var ids []store.ID
	for offset := int64(0); offset < size; offset += layout.ChunkSize {
		ids = append(ids, h.chunkID(offset))
	}
	return ids
}

// records lists all that the object has in the store, the head first.
func (o *Object) records() []store.ID {
	if o.Inline != nil {
		return []store.ID{o.id}
	}
	return append([]store.ID{o.id}, o.chunkIDs(o.Size)...)
}

// SaveChunk stores the chunk at an offset, and reports whether it was taken.
func (x *Index) SaveChunk(o *Object, name address.Name, offset int64, chunk []byte) bool {
	return x.put(o.chunkID(offset), tagOf(labelOf(name), o.Key), nil, chunk) != nil
}

// DropChunks removes the chunks below an offset.
func (x *Index) DropChunks(o *Object, end int64) { x.store.Delete(o.chunkIDs(end)...) }

// FirstMissing returns the first offset in a span that is not stored, or its end.
func (x *Index) FirstMissing(o *Object, from, to int64) int64 {
	for ; o.Inline == nil && from < to; from = layout.ChunkStart(from) + layout.ChunkSize {
		if !x.store.Has(o.chunkID(from)) {
			return from
		}
	}
	return to
}

// Send passes the start of a span to send, at most to the end of its chunk. It returns ErrGone for what is not stored.
func (x *Index) Send(
	o *Object, s semantics.Span, send func(r *store.Record, from, to int64) (int64, error),
) (int64, error) {
	record, base := o.Inline, int64(0)
	if record == nil {
		record, base = x.store.Get(o.chunkID(s.From)), layout.ChunkStart(s.From)
	}
	if record == nil || s.From-base >= record.Size {
		return 0, ErrGone
	}
	return send(record, s.From-base, min(s.To-base, record.Size))
}
