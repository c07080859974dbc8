// Package object keeps HTTP responses in a store, each as a head and chunks, and
// finds them again by key and variant. It does no network I/O.
//
// Start with index.go. Purges of one URL are in purge.go, and those of a prefix in bans.go.
package object

import (
	"bufio"
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"net/http"
	"net/textproto"
	"slices"
	"sync/atomic"
	"time"

	"huecache/internal/address"
	"huecache/internal/cache/semantics"
	"huecache/internal/cache/store"
	"huecache/internal/layout"
)

const (
	// UnknownSize is that of a body whose end has not been seen.
	UnknownSize = -1
	// selectorStatus marks an object that only says which fields its URL varies on.
	selectorStatus = 0
)

// Head is the stored description of a response.
type Head struct {
	Key, Variant   string
	Status         int
	Header         http.Header
	Size           int64
	Sent, Received time.Time
	// Body is random, and the chunks' IDs derive from it. So chunks of two
	// responses never meet. A selector's variants derive from it likewise.
	Body BodyID
}

// BodyID tells one response's body from every other.
type BodyID = store.ID

// NewBodyID returns the ID for a new response.
func NewBodyID() (id BodyID) {
	rand.Read(id[:])
	return id
}

// Object is a response, stored or on its way. Its plain fields never change.
type Object struct {
	Head
	Inline    *store.Record // the body, if it is stored with the head
	Varies    []string
	Fresh     semantics.Freshness
	Validator string // for If-Range; with it, any part can be fetched alone

	// Refreshing and Rendered are for whoever serves the object.
	Refreshing atomic.Bool
	Rendered   atomic.Pointer[Rendered]

	id    store.ID
	named atomic.Pointer[naming]
}

// Rendered is the part of a hit's header that never changes, as it is sent.
type Rendered struct {
	Node string // the name in it
	Text []byte
}

type naming struct {
	by *address.Namer
	address.Name
}

// Chunked reports whether the head is stored first, and each chunk can be fetched and stored alone.
func (o *Object) Chunked() bool { return o.Validator != "" && o.Size > layout.ChunkSize }

// SameBytes reports whether a strong validator shows two responses to have one body.
func (o *Object) SameBytes(other *Object) bool {
	return o.Validator != "" && o.Validator == other.Validator && o.Size == other.Size && o.Variant == other.Variant &&
		slices.Equal(o.Header["Content-Encoding"], other.Header["Content-Encoding"])
}

// ShareBody gives an object that is still private the stored body of the one that it updates.
func (o *Object) ShareBody(stale *Object) { o.id, o.Inline = stale.id, stale.Inline }

// fixedHead starts a record's meta, in little endian. The key, the variant and
// the header in HTTP/1.1's syntax follow.
type fixedHead struct {
	Body                 store.ID
	Size, Sent, Received int64 // the times are Unix nanoseconds
	Status, Key, Variant uint32
}

func (h *Head) encode() []byte {
	const usualHeader = 320
	le, meta := binary.LittleEndian, make([]byte, 0, len(h.Key)+len(h.Variant)+usualHeader)
	meta = append(meta, h.Body[:]...)
	for _, n := range [...]int64{h.Size, h.Sent.UnixNano(), h.Received.UnixNano()} {
		meta = le.AppendUint64(meta, uint64(n))
	}
	for _, n := range [...]int{h.Status, len(h.Key), len(h.Variant)} {
		meta = le.AppendUint32(meta, uint32(n))
	}
	b := bytes.NewBuffer(append(append(meta, h.Key...), h.Variant...))
	_ = h.Header.Write(b) // a buffer takes everything
	b.WriteString("\r\n")
	return b.Bytes()
}

func decodeHead(meta []byte) (Head, bool) {
	var f fixedHead
	n, err := binary.Decode(meta, binary.LittleEndian, &f)
	rest := meta[n:]
	if err != nil || int64(f.Key)+int64(f.Variant) > int64(len(rest)) {
		return Head{}, false
	}
	fields := rest[f.Key+f.Variant:]
	header, err := textproto.NewReader(bufio.NewReaderSize(bytes.NewReader(fields), len(fields))).ReadMIMEHeader()
	return Head{
		Key: string(rest[:f.Key]), Variant: string(rest[f.Key:][:f.Variant]), Status: int(f.Status),
		Header: http.Header(header),
		Size:   f.Size, Sent: time.Unix(0, f.Sent), Received: time.Unix(0, f.Received), Body: f.Body,
	}, err == nil
}
