/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Chooses a packet's node. The including file first defines the functions of content.h. */
#pragma once

#include "moves.h"
#include "pins.h"

INLINE u32 color_word(struct addr dst) { return ONCE(tables.color[within(mask_of(dst.low), 1 << 16)]); }
INLINE u32 partition_word(struct addr dst) { return ONCE(tables.partition[within(slice_of(dst), 1 << 16)]); }

/* The cells of an address, as bits, in the order of the stages. */
enum { AT_CONTENT = 1, AT_COLOR = 2, AT_PARTITION = 4, AT_FAILOVER = 8 };

/* An address's way through the stages, by the tables of now or of before. */
struct way {
	u32 stage;
	u32 chosen, node; /* before and after failover */
	u32 changing; /* the cells that it reads and that are changing */
};

/* These take and give 0 or 1. Branches would multiply the verifier's paths. */
INLINE u64 is_changing(u32 word) { return is_below(0, word & CHANGING); }
INLINE u64 either(u64 which, u64 one, u64 zero) { return zero + (one - zero) * which; }

INLINE u32 node_before(const struct changes *changes, u32 cell, u32 word, u32 node)
{
	return either(is_changing(word), ONCE(changes->before[cell]), node) & NODE_MASK;
}

INLINE struct way walk(u32 content, u32 pool, u32 color, u32 partition, u32 self, u32 changing)
{
	u64 to_pool = is_below(content, 1), to_color = is_below(content | pool, 1);
	u64 to_partition = is_below(content | pool | color, 1);
	u64 to_miss = is_below(content | pool | color | partition, 1);
	u64 chosen = content + pool * to_pool + color * to_color + partition * to_partition + self * to_miss;

	return (struct way){
		.stage = CONTENT + to_pool + to_color + to_partition + to_miss,
		.chosen = within(chosen, NODES),
		.changing = changing & (AT_CONTENT | AT_COLOR * to_color | AT_PARTITION * to_partition),
	};
}

INLINE void fail_over(struct way *way, u32 word, u32 failover)
{
	way->node = failover + way->chosen * is_below(failover, 1);
	way->changing |= AT_FAILOVER * is_changing(word);
}

INLINE void trace(const struct changes *changes, struct addr dst, u32 content, u32 move, struct way *now,
		  struct way *before)
{
	u32 pool = node_of(dst.high), self = node_of(ONCE(tables.pool));
	u32 color = color_word(dst), partition = partition_word(dst);
	u64 moved = is_below(0, move);
	u32 changing = AT_CONTENT * moved | AT_COLOR * is_changing(color) | AT_PARTITION * is_changing(partition);

	*now = walk(content, pool, color & NODE_MASK, partition & NODE_MASK, self, changing);
	*before = walk(either(moved, move, content) & NODE_MASK, pool,
		       node_before(changes, COLOR_CELLS + within(mask_of(dst.low), 1 << 16), color, color),
		       node_before(changes, PARTITION_CELLS + within(slice_of(dst), 1 << 16), partition, partition),
		       self, changing);
	u32 word = node_word(now->chosen), its_word = node_word(before->chosen);

	fail_over(now, word, word >> 16);
	fail_over(before, its_word, node_before(changes, FAILOVER_CELLS + before->chosen, its_word, its_word >> 16));
}

INLINE u32 content_cell(u64 hash) { return CONTENT_CELLS + within(hash, 1 << 16); }

/* Tells user space that a cell's change must go on. */
INLINE void mark_needed(struct changes *changes, u32 cell)
{
	if (!ONCE(changes->needed[cell]))
		ONCE(changes->needed[cell]) = 1;
}

/* Keeps some cells of a way changing. With none, only the upgrade can be the reason. */
OUTLINE void prolong(struct changes *changes, const struct addr *dst, u32 chosen, u32 cells)
{
	if (cells & AT_CONTENT)
		mark_needed(changes, content_cell(hash_of(dst->low)));
	if (cells & AT_COLOR)
		mark_needed(changes, COLOR_CELLS + within(mask_of(dst->low), 1 << 16));
	if (cells & AT_PARTITION)
		mark_needed(changes, PARTITION_CELLS + within(slice_of(*dst), 1 << 16));
	if (cells & AT_FAILOVER)
		mark_needed(changes, FAILOVER_CELLS + within(chosen, NODES));
	if (!cells)
		mark_needed(changes, UPGRADE_CELL);
}

/* What the choice of a node depends on. */
struct query {
	struct addr dst;
	u64 flow, len;
	u8 proto; /* of the flow, or 0 without one */
	u8 state;
	u8 quoted; /* an ICMPv6 error about the flow, which changes nothing */
};

INLINE void report_miss(struct cpu *cpu, struct addr dst)
{
	u64 now = bpf_jiffies64();

	if (cpu->report_jiffy != now) {
		cpu->report_jiffy = now;
		cpu->reports = 0;
	}
	if (cpu->reports++ < reports_per_jiffy)
		bpf_ringbuf_output(&misses, &dst, sizeof(dst), 0);
}

/* Returns the node of a TCP packet that has no pin: its connection began before the
 * change. The changing cells of that way must stay so while it lives, unless there
 * is just one and its end would make no difference. */
INLINE u32 keep_unpinned(struct changes *changes, const struct query *q, struct way now, struct way before)
{
	u32 cells = now.changing | before.changing;

	if (before.node != now.node && !is_alive(before.node))
		return now.node;
	if (!q->quoted && (before.node != now.node || cells & (cells - 1)))
		prolong(changes, &q->dst, before.chosen, before.changing);
	return before.node;
}

INLINE void count_pinned(struct cpu *cpu, u32 stage, u64 len)
{
	count(cpu, PINNED, len);
	if (!count_stages)
		return;
	struct pinned_stages *stages = only_value(&pinned_stages);
	u64 index = stage - CONTENT;

	barrier_var(index);
	if (stages && index <= MISS - CONTENT) {
		stages->counts[index].packets++;
		stages->counts[index].bytes += len;
	}
}

/* Counts the packet and returns its node. */
OUTLINE u32 choose(const struct query *q)
{
	u64 hash = hash_of(q->dst.low);

	mark_used(hash);
	/* In this order: user space records a move before it writes the entry. */
	u32 content = opaque(content_lookup(hash));
	u32 move = opaque(may_be_moving(hash) ? probe(&moves, move_buckets, hash, MOVE_SHIFT) : 0);
	struct changes *c = only_value(&changes);
	struct cpu *cpu = only_value(&counters);
	struct way now, before;

	if (!c || !cpu)
		return 0;
	trace(c, q->dst, content & NODE_MASK, move, &now, &before);
	u64 lasting = q->proto == PROTO_UDP ? LASTING : 0;
	u32 node = now.node;

	/* A miss is reported so that an entry may come, and so counts as changing. */
	if (q->proto && (now.changing | lasting | (now.stage == MISS) | (node_word(0) & CHANGING))) {
		struct pin pin = find_pin(q->flow);
		u32 kept = !q->quoted ? follow_pin(pin, q->flow, q->state, lasting) :
			   is_alive(node_of_pin(pin)) ? node_of_pin(pin) : 0;

		if (kept) {
			if (kept != now.node && !lasting && !q->quoted)
				prolong(c, &q->dst, now.chosen, now.changing & -now.changing);
			count_pinned(cpu, now.stage, q->len);
			return kept;
		}
		bool wants_pin = lasting || pin.slot || q->state == OPENING;
		bool is_full = wants_pin && !q->quoted && !set_pin(pin, q->flow, q->state, lasting, node);

		if (is_full)
			count(cpu, PIN_FULL, q->len);
		if (!lasting && (!wants_pin || is_full))
			node = keep_unpinned(c, q, now, before);
		if (node != now.node && !is_full) {
			count_pinned(cpu, now.stage, q->len);
			return node;
		}
	}
	count(cpu, now.stage, q->len);
	if (now.stage == MISS)
		report_miss(cpu, q->dst);
	if (node_word(now.chosen) >> 16)
		count(cpu, FAILOVER, q->len);
	if (!q->proto || q->quoted)
		count(cpu, UNPINNED, q->len);
	return node;
}
