/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The content table. It is sized for the largest plan, so a usual plan's entries lie scattered
 * over more lines and pages than the CPU caches. The hot table is a copy of it with hardly an
 * empty slot. It is right for every content whose bit in derived.moving is clear.
 *
 * The hot table is a perfect hash. A hash's group has a word, chosen so that multiplying
 * by it gives each of the group's entries a slot of its own. The word's low half is
 * also a filter, so most contents without an entry read only the first slot. */
#pragma once

#include "probe.h"

enum { FILTER_BITS = 16 };

INLINE u64 hot_lookup(u64 hash)
{
	const struct hot_shape *shape = &derived.hot_shape;
	const struct hot_table *table = &derived.hot_table;
	u64 mixed = hash * ONCE(shape->seed);
	u64 word = ONCE(table->groups[within(mixed >> ONCE(shape->group_shift), HOT_GROUPS)]);
	/* A mask, since the verifier of Linux 6.1 loses the bounds of a product. */
	u64 may_have = -(word >> hash % FILTER_BITS & 1);

	barrier_var(may_have);
	u64 slot = bucket_of(mixed * word, ONCE(shape->slots_used)) & may_have;
	u64 rest = ONCE(table->slots[within(slot, HOT_SLOTS)]) ^ hash << CONTENT_SHIFT;

	return rest & below(rest, NODES);
}

/* Begins the lookup of a content that was steady after `source` was read. */
INLINE struct lookup begin_lookup(u64 source, u64 hash)
{
	if (likely(source & IN_HOT_TABLE)) {
		u64 node = hot_lookup(hash);

		return (struct lookup){ .node = likely(ONCE(derived.content_source) == source) ? node : LOOK_FURTHER };
	}
	if (!(source & IN_TABLE))
		return (struct lookup){};
	const struct bucket *b = bucket_at(&content, bucket_of(spread(hash), content_buckets));

	prefetch(b);
	return (struct lookup){ b, LOOK_FURTHER };
}

/* Returns the node of a hash, 0, or LOOK_FURTHER. */
INLINE u64 end_lookup(struct lookup l, u64 hash)
{
	if (likely(!l.bucket))
		return l.node;
	u32 node = value_in(l.bucket, hash, CONTENT_SHIFT);

	return likely(!(ONCE(l.bucket->slots[0]) & OVERFLOW)) || node ? node : LOOK_FURTHER;
}

/* Returns the node of a hash, changing or not, or 0. */
INLINE u32 content_lookup(u64 hash)
{
	u64 source = ONCE(derived.content_source);
	u64 node = LOOK_FURTHER;

	if (!(source & IN_TABLE) && !may_be_moving(hash))
		node = begin_lookup(source, hash).node;
	return node == LOOK_FURTHER ? probe(&content, content_buckets, hash, CONTENT_SHIFT) : node;
}
