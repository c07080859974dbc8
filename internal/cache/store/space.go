package store

import (
	"iter"
	"math/bits"
)

const (
	// groupBlocks is the size of a group of blocks. No record spans two groups.
	groupBlocks = 4096
	groupWords  = groupBlocks / 64
	// maxGroups keeps a stripe below the 16 TiB of a file on ext4.
	maxGroups = 1<<32/groupBlocks - 1
)

// extent is a run of blocks in a stripe.
type extent struct{ start, blocks uint32 }

func (x extent) end() uint32   { return x.start + x.blocks }
func (x extent) offset() int64 { return int64(x.start) * diskBlock }
func (x extent) bytes() int64  { return int64(x.blocks) * diskBlock }

func (x extent) valid() bool {
	return x.blocks > 0 && x.start/groupBlocks < maxGroups && x.start%groupBlocks+x.blocks <= groupBlocks
}

// space hands out the lowest run of free blocks that is long enough. Gaps that
// nothing fits cost no disk, since the stripe punches them out of its file.
type space struct {
	groups []*group
	// longest is a binary tree over the groups and those to come, with its root at
	// 1. Each node holds the longest free run below it.
	longest []uint16
}

// group has a bit set for each block in use.
type group [groupWords]uint64

// take reports false if the stripe has reached its largest size.
func (s *space) take(blocks uint32) (extent, bool) {
	if s.longest == nil || uint32(s.longest[1]) < blocks {
		s.summarise()
	}
	node, leaves := 1, len(s.longest)/2
	for node < leaves {
		node *= 2
		if uint32(s.longest[node]) < blocks {
			node++
		}
	}
	g := uint32(node - leaves)
	if g >= maxGroups {
		return extent{}, false
	}
	for run := range s.freeRuns(extent{g * groupBlocks, groupBlocks}) {
		if run.blocks >= blocks {
			run.blocks = blocks
			s.set(run, true)
			return run, true
		}
	}
	panic("store: the summary of free space is wrong")
}

// claim marks an extent as used if all of it is free. It is for loading, before
// the first take.
func (s *space) claim(x extent) bool {
	g := s.group(x.start / groupBlocks)
	from := x.start % groupBlocks
	if g.next(from, from+x.blocks, true) < from+x.blocks {
		return false
	}
	g.set(from, from+x.blocks, true)
	return true
}

func (s *space) set(x extent, used bool) {
	i, from := x.start/groupBlocks, x.start%groupBlocks
	s.group(i).set(from, from+x.blocks, used)
	if s.longest == nil {
		return
	}
	node := len(s.longest)/2 + int(i)
	s.longest[node] = s.longestIn(i)
	for node /= 2; node > 0; node /= 2 {
		s.longest[node] = max(s.longest[2*node], s.longest[2*node+1])
	}
}

// summarise builds the tree, with room for at least one more group.
func (s *space) summarise() {
	leaves := 1 << bits.Len(uint(len(s.groups)))
	s.longest = make([]uint16, 2*leaves)
	for i := range leaves {
		s.longest[leaves+i] = groupBlocks
		if i < len(s.groups) {
			s.longest[leaves+i] = s.longestIn(uint32(i))
		}
	}
	for node := leaves - 1; node > 0; node-- {
		s.longest[node] = max(s.longest[2*node], s.longest[2*node+1])
	}
}

func (s *space) longestIn(group uint32) (longest uint16) {
	for run := range s.freeRuns(extent{group * groupBlocks, groupBlocks}) {
		longest = max(longest, uint16(run.blocks))
	}
	return longest
}

// freeRuns yields the free parts of an extent that lies within one group.
func (s *space) freeRuns(x extent) iter.Seq[extent] {
	return func(yield func(extent) bool) {
		g, base := s.group(x.start/groupBlocks), x.start/groupBlocks*groupBlocks
		for at, end := x.start-base, x.end()-base; ; {
			from := g.next(at, end, false)
			at = g.next(from, end, true)
			if from == end || !yield(extent{base + from, at - from}) {
				return
			}
		}
	}
}

func (s *space) group(i uint32) *group {
	for int(i) >= len(s.groups) {
		s.groups = append(s.groups, new(group))
	}
	return s.groups[i]
}

// next returns the first block from at that is used, or free, or else end.
func (g *group) next(at, end uint32, used bool) uint32 {
	for ; at < end; at = (at/64 + 1) * 64 {
		word := g[at/64]
		if !used {
			word = ^word
		}
		word >>= at % 64
		if word != 0 {
			return min(at+uint32(bits.TrailingZeros64(word)), end)
		}
	}
	return end
}

func (g *group) set(from, to uint32, used bool) {
	for from < to {
		n := min(64-from%64, to-from)
		mask := ^uint64(0) >> (64 - n) << (from % 64)
		if used {
			g[from/64] |= mask
		} else {
			g[from/64] &^= mask
		}
		from += n
	}
}
