/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The contents that are changing, and those that connections may be using. The
 * including file first defines the functions of content.h. */
#pragma once

#include "probe.h"

/* `moves` has each changing content, with this flag and its node from before, or 0. */
enum { MOVED = 1 << 13 };

/* derived.recent has a copy of most changes, so that their packets read neither `moves`
 * nor the content table. A word is
 *
 *	| hash without its last RECENT_BITS | 1 | node from before 12 | node 12 |
 */
enum { RECENT_BEFORE = 12, RECENT_KEY = 25 };

/* A content's node, and its node from before if it is changing. Either may be 0. */
struct move {
	u64 now, before;
	bool changing;
};

INLINE struct move recent_move(u64 hash)
{
	const u64 *set = &derived.recent[within(hash, 1 << RECENT_BITS) * RECENT_WAYS];
	u64 found = match_pair(set, hash >> RECENT_BITS << RECENT_KEY, 1 << RECENT_KEY);

	return (struct move){ found & NODE_MASK, found >> RECENT_BEFORE & NODE_MASK, found != 0 };
}

INLINE struct bucket *move_bucket(u64 hash) { return bucket_at(&moves, bucket_of(spread(hash), move_buckets)); }

/* As recent_move, from the tables. An entry that has overflowed its bucket is not found. */
INLINE struct move stored_move(u64 hash)
{
	const struct bucket *b = move_bucket(hash);

	prefetch(b);
	/* In this order: user space records a move before it writes the entry. */
	u64 now = end_lookup(begin_lookup(IN_TABLE, hash), hash);

	if (!b || now == LOOK_FURTHER)
		return (struct move){};
	u64 move = value_in(b, hash, MOVE_SHIFT);

	return (struct move){ now, move & NODE_MASK, move != 0 };
}

/* A change of a content that no packet has used for the idle time ends at once. So a
 * packet marks its content before it reads any table, and user space reads the mark
 * after it has written the entry. */
INLINE bool is_marked_used(u64 hash) { return has_bit(derived.used, USED_BITS, hash); }

INLINE void mark_used(u64 hash) { set_bit(derived.used, USED_BITS, hash); }
