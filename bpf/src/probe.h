/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Tables of hashes, which only user space writes. A slot is
 *
 *	| hash 48 | flags | overflow 1 | node 12 |
 *
 * with the hash from bit `shift`. An entry that finds its bucket full goes into the
 * next with room, and the overflow bit of each passed bucket's first slot sends
 * lookups on. */
#pragma once

#include "tables.h"

enum { OVERFLOW = 1 << 12, PROBES = 64 };

/* The shifts of `content` and of `moves`. */
enum { CONTENT_SHIFT = 13, MOVE_SHIFT = 14 };

/* Hashes may be chosen by hand or by an enemy, so a secret spreads them. */
INLINE u64 spread(u64 hash) { return fold(hash * tables.content_seed, 32) * 0x9e3779b97f4a7c15; }

INLINE u32 value_in(const struct bucket *b, u64 hash, int shift)
{
	return match(b, hash << shift, 1 << shift) & ((1 << shift) - 1) & ~OVERFLOW;
}

struct search {
	void *table;
	u64 key, values;
	u32 buckets, index, value;
};

static long probe_next(u32 round, struct search *s)
{
	struct bucket *b = bucket_at(s->table, (s->index + 1 + round) % s->buckets);

	if (!b)
		return 1;
	s->value = match(b, s->key, s->values) & (s->values - 1) & ~OVERFLOW;
	return s->value || !(ONCE(b->slots[0]) & OVERFLOW);
}

/* Where the search for a hash begins. */
struct home {
	struct bucket *bucket;
	u32 index;
};

INLINE struct home home_of(void *table, u32 buckets, u64 hash)
{
	u32 index = bucket_of(spread(hash), buckets);

	return (struct home){ bucket_at(table, index), index };
}

/* Returns the flags and the node of a hash, or 0. */
INLINE u32 probe_from(struct home home, void *table, u32 buckets, u64 hash, int shift)
{
	if (!home.bucket)
		return 0;
	u32 value = value_in(home.bucket, hash, shift);

	if (likely(value || !(ONCE(home.bucket->slots[0]) & OVERFLOW)))
		return value;
	/* The verifier would walk a plain loop to its end, for every path that gets here. */
	struct search s = { table, hash << shift, 1 << shift, buckets, home.index, 0 };

	bpf_loop(PROBES - 1, probe_next, &s, 0);
	return s.value;
}

INLINE u32 probe(void *table, u32 buckets, u64 hash, int shift)
{
	return probe_from(home_of(table, buckets, hash), table, buckets, hash, shift);
}
