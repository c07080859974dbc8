/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* What the tables decide for an address, now and before the changes that are under way.
 * It is all sums and products, since branches would multiply the verifier's paths. */
#pragma once

#include "tables.h"

INLINE u32 color_cell(struct addr dst) { return COLOR_CELLS + within(mask_of(dst.low), 1 << 16); }
INLINE u32 partition_cell(struct addr dst) { return PARTITION_CELLS + within(slice_of(dst), 1 << 16); }
INLINE u32 content_cell(u64 hash) { return CONTENT_CELLS + within(hash, 1 << 16); }

INLINE u32 color_word(struct addr dst) { return ONCE(tables.color[within(mask_of(dst.low), 1 << 16)]); }
INLINE u32 partition_word(struct addr dst) { return ONCE(tables.partition[within(slice_of(dst), 1 << 16)]); }

/* The cells of an address, as bits, in the order of the stages. */
enum { AT_CONTENT = 1, AT_COLOR = 2, AT_PARTITION = 4, AT_FAILOVER = 8 };

struct decision {
	u32 stage; /* the first that has a node for the address */
	u32 chosen; /* that stage's node */
	u32 node; /* the same after failover */
	u32 changing; /* the cells that were read on the way there and are changing */
};

/* Returns 1 or 0. */
INLINE u64 is_changing(u32 word) { return is_below(0, word & CHANGING); }

/* `which` is 1 or 0. */
INLINE u64 select(u64 which, u64 if_one, u64 if_zero) { return if_zero + (if_one - if_zero) * which; }

/* Returns a cell's node from before its change, or `node` if the cell's word is steady. */
INLINE u32 node_before(const struct changes *changes, u32 cell, u32 word, u32 node)
{
	return select(is_changing(word), ONCE(changes->before[cell]), node) & NODE_MASK;
}

/* Takes each stage's node, or 0 where it has none, and the cells that are changing. */
INLINE struct decision first_match(u32 content, u32 pool, u32 color, u32 partition, u32 self, u32 changing)
{
	/* Each is 1 if the address gets as far as that stage. */
	u64 to_pool = is_below(content, 1);
	u64 to_color = is_below(content | pool, 1);
	u64 to_partition = is_below(content | pool | color, 1);
	u64 to_miss = is_below(content | pool | color | partition, 1);
	u64 chosen = content + pool * to_pool + color * to_color + partition * to_partition + self * to_miss;

	return (struct decision){
		.stage = CONTENT + to_pool + to_color + to_partition + to_miss,
		.chosen = within(chosen, NODES),
		.changing = changing & (AT_CONTENT | AT_COLOR * to_color | AT_PARTITION * to_partition),
	};
}

INLINE void fail_over(struct decision *d, u32 word, u32 failover)
{
	d->node = failover + d->chosen * is_below(failover, 1);
	d->changing |= AT_FAILOVER * is_changing(word);
}

/* `content` is the node of the address's entry, and `move` its value in `moves`. Either may be 0. */
INLINE void decide(const struct changes *changes, struct addr dst, u32 content, u32 move, struct decision *now,
		   struct decision *before)
{
	u32 pool = node_of(dst.high);
	u32 self = node_of(ONCE(tables.pool));
	u32 color = color_word(dst);
	u32 partition = partition_word(dst);
	u64 moved = is_below(0, move);
	u32 changing = AT_CONTENT * moved | AT_COLOR * is_changing(color) | AT_PARTITION * is_changing(partition);

	*now = first_match(content, pool, color & NODE_MASK, partition & NODE_MASK, self, changing);

	u32 content_before = select(moved, move, content) & NODE_MASK;
	u32 color_before = node_before(changes, color_cell(dst), color, color);
	u32 partition_before = node_before(changes, partition_cell(dst), partition, partition);

	*before = first_match(content_before, pool, color_before, partition_before, self, changing);

	u32 word = node_word(now->chosen);
	u32 word_before = node_word(before->chosen);
	u32 cell = FAILOVER_CELLS + before->chosen;
	u32 failover_before = node_before(changes, cell, word_before, failover_in(word_before));

	fail_over(now, word, failover_in(word));
	fail_over(before, word_before, failover_before);
}
