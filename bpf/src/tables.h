/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Reads and writes the maps of maps.h: counters, node words, bitmaps and buckets. */
#pragma once

#include "maps.h"

INLINE void count(struct cpu *cpu, enum counter c, u64 bytes)
{
	cpu->counts[c].packets++;
	cpu->counts[c].bytes += bytes;
}

INLINE void *only_value(void *map)
{
	u32 zero = 0;

	return bpf_map_lookup_elem(map, &zero);
}

INLINE struct bucket *bucket_at(void *map, u32 index) { return bpf_map_lookup_elem(map, &index); }

/* Returns a value of which the verifier knows nothing. Where paths meet it then walks
 * on once, and not once for each range that the value had. */
INLINE u64 opaque(u64 value) { return value ^ ONCE(tables.content_seed) ^ ONCE(tables.content_seed); }

INLINE u32 node_word(u32 node) { return ONCE(tables.nodes[within(node, NODES)]); }
INLINE u32 failover_in(u32 word) { return word >> 16; }
INLINE bool is_alive(u32 node) { return node_word(node) & NODE_ALIVE; }
INLINE bool in_site(u64 high, u64 pool) { return !((high ^ pool) << 16); }

INLINE u32 *longest_match(void *trie, struct addr addr)
{
	struct prefix key = { .bits = 128 };

	__builtin_memcpy(key.addr, &addr, sizeof(addr));
	return bpf_map_lookup_elem(trie, &key);
}

INLINE bool has_bit(const u64 *bitmap, u64 bits, u64 index)
{
	const u64 *word = (const void *)bitmap + (index / 8 & (bits / 8 - sizeof(u64)));

	return ONCE(*word) >> index % 64 & 1;
}

INLINE void set_bit(u64 *bitmap, u64 bits, u64 index)
{
	if (has_bit(bitmap, bits, index))
		return;
	u64 old = __sync_fetch_and_or(&bitmap[within(index / 64, bits / 64)], 1ULL << index % 64);

	barrier_var(old); /* only the form that fetches is a memory barrier on arm64 */
}

/* Whether a hash may be in `moves`, newer than the hot table, or pinned by layout 1. */
INLINE bool may_be_moving(u64 hash)
{
	return unlikely(ONCE(derived.any_moving)) && has_bit(derived.moving, MOVING_BITS, hash);
}

/* Maps a hash's upper half onto [0, buckets) with no division. */
INLINE u32 bucket_of(u64 hash, u32 buckets) { return (hash >> 32) * buckets >> 32; }

/* Starts a line on its way from memory. */
INLINE void prefetch(const struct bucket *b)
{
	if (b)
		(void)ONCE(b->slots[0]);
}

/* Sums the values of the slots whose bits above `values` equal the key's. It
 * has no branch, so the CPU neither mispredicts nor waits for the line here. */
INLINE u64 match(const struct bucket *b, u64 key, u64 values)
{
	u64 found = 0;

	UNROLL
	for (int i = 0; i < SLOTS; i++) {
		u64 rest = ONCE(b->slots[i]) ^ key;

		found += rest & below(rest, values);
		barrier_var(found); /* or the compiler puts off the sums, and spills their terms */
	}
	return found;
}

/* As match, for a set of two slots. */
INLINE u64 match_pair(const u64 *set, u64 key, u64 values)
{
	u64 first = ONCE(set[0]) ^ key;
	u64 second = ONCE(set[1]) ^ key;

	return (first & below(first, values)) | (second & below(second, values));
}
