// Package rig has the parts from which the demo and the fault tests build a network on one
// machine: an origin that serves any object, a client that checks every byte of an answer,
// and hosts joined by routers and bridges. Package testbed runs switches and caches on it
// inside one process, and package cluster runs the real binary.
//
// Start with object.go, which says why a client can check a body without a copy of it.
// network.go builds the network, and needs root on Linux. The rest runs anywhere.
package rig

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/zeebo/xxh3"
)

// DefaultSize is the size of an object whose path states none.
const DefaultSize = 64 << 10

// ErrCorrupt marks a body that is no version of the object that was asked for.
var ErrCorrupt = errors.New("wrong body")

// Object is something that the origin serves. Its body follows from its path and a version
// number, so the origin stores nothing and any client can check any byte.
type Object struct {
	Path string
	Size int64
}

// NewObject returns the object with a name and a size in bytes. Its path is /SIZE/NAME.
func NewObject(name string, size int64) Object {
	return Object{Path: fmt.Sprintf("/%d/%s", size, name), Size: size}
}

// ObjectAt returns the object that the origin serves at a path.
func ObjectAt(path string) Object {
	first, _, _ := strings.Cut(strings.TrimPrefix(path, "/"), "/")
	size, err := strconv.ParseInt(first, 10, 64)
	if err != nil || size < 0 {
		size = DefaultSize
	}
	return Object{Path: path, Size: size}
}

// Body returns one version of the object. The first version is 0.
func (o Object) Body(version int) *io.SectionReader {
	return io.NewSectionReader(content{o.Path, version}, 0, o.Size)
}

// Check reads a body that must be the object's first version; see Identify.
func (o Object) Check(body io.Reader) error {
	_, err := o.Identify(body, 0)
	return err
}

var buffers = sync.Pool{New: func() any { return new([2][32 << 10]byte) }}

// Identify reads a body to its end, and returns the newest version up to latest that it matches.
//
// The error wraps ErrCorrupt if the body matches none, or ends cleanly at another length. A body
// that breaks off has merely failed: it gets the reader's error, and the version that it began as.
func (o Object) Identify(body io.Reader, latest int) (version int, err error) {
	pair := buffers.Get().(*[2][32 << 10]byte)
	defer buffers.Put(pair)
	var candidates []int
	for version := latest; version >= 0; version-- {
		candidates = append(candidates, version)
	}
	var done int64
	for {
		n, err := body.Read(pair[0][:])
		got, want := pair[0][:n], pair[1][:n]
		candidates = slices.DeleteFunc(candidates, func(version int) bool {
			content{o.Path, version}.fill(want, done)
			return !bytes.Equal(got, want)
		})
		if len(candidates) == 0 {
			return 0, fmt.Errorf("%w after byte %d", ErrCorrupt, done)
		}
		done += int64(n)
		switch {
		case err == io.EOF && done == o.Size:
			return candidates[0], nil
		case err == io.EOF || done > o.Size:
			return 0, fmt.Errorf("%w of %d bytes", ErrCorrupt, done)
		case err != nil:
			return candidates[0], err
		}
	}
}

const (
	blockSize = 4096
	noiseSize = 1 << 20
)

var noise = sync.OnceValue(func() []byte {
	random := make([]byte, noiseSize+blockSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(random) // it never fails
	return random
})

// content is the endless run of bytes with which one version of an object starts.
type content struct {
	path    string
	version int
}

// fill takes each block from a place in the noise that depends on the path, the version and
// the block's number. So bytes of another object, version or offset do not pass for it.
func (c content) fill(p []byte, offset int64) {
	for len(p) > 0 {
		seed := uint64(c.version)<<40 + uint64(offset/blockSize)
		start := xxh3.HashStringSeed(c.path, seed) % noiseSize
		block := noise()[start : start+blockSize]
		n := copy(p, block[offset%blockSize:])
		p = p[n:]
		offset += int64(n)
	}
}

func (c content) ReadAt(p []byte, offset int64) (int, error) {
	c.fill(p, offset)
	return len(p), nil
}
