/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* How the full path chooses a packet's node: by the tables' decision, unless the packet's
 * connection is on another node already. The including file first defines the functions
 * of content.h. */
#pragma once

#include "decide.h"
#include "moves.h"
#include "pins.h"

/* Tells user space that a cell's change must go on. */
INLINE void mark_needed(struct changes *changes, u32 cell)
{
	if (!ONCE(changes->needed[cell]))
		ONCE(changes->needed[cell]) = 1;
}

/* Keeps some cells of an address changing. With none, only the upgrade can be the reason. */
OUTLINE void prolong(struct changes *changes, const struct addr *dst, u32 chosen, u32 cells)
{
	if (cells & AT_CONTENT)
		mark_needed(changes, content_cell(hash_of(dst->low)));
	if (cells & AT_COLOR)
		mark_needed(changes, color_cell(*dst));
	if (cells & AT_PARTITION)
		mark_needed(changes, partition_cell(*dst));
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
	cpu->reports++;
	if (cpu->reports <= reports_per_jiffy)
		bpf_ringbuf_output(&misses, &dst, sizeof(dst), 0);
}

/* Returns the node of a TCP packet that has no pin: its connection began before the
 * change. The changing cells of its decision must stay so while it lives, unless there
 * is just one and its end would make no difference. */
INLINE u32 keep_unpinned(struct changes *changes, const struct query *q, struct decision now, struct decision before)
{
	u32 cells = now.changing | before.changing;

	if (before.node != now.node && !is_alive(before.node))
		return now.node;
	bool several = cells & (cells - 1);

	if (!q->quoted && (before.node != now.node || several))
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

/* Whether a flow may be on another node than the tables say now. A miss is reported so that
 * an entry may come, and so counts as changing. The operators are bitwise to save branches. */
INLINE bool may_be_elsewhere(const struct query *q, struct decision now, u64 lasting)
{
	return q->proto && (now.changing | lasting | (now.stage == MISS) | (node_word(0) & CHANGING));
}

/* Returns the node of a pin that applies to the packet, or 0. */
INLINE u32 pinned_node(const struct query *q, struct pin pin, u64 lasting)
{
	if (!q->quoted)
		return follow_pin(pin, q->flow, q->state, lasting);
	return is_alive(node_of_pin(pin)) ? node_of_pin(pin) : 0;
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
	struct decision now, before;

	if (!c || !cpu)
		return 0;
	decide(c, q->dst, content & NODE_MASK, move, &now, &before);
	u64 lasting = q->proto == PROTO_UDP ? LASTING : 0;
	u32 node = now.node;

	if (may_be_elsewhere(q, now, lasting)) {
		struct pin pin = find_pin(q->flow);
		u32 pinned = pinned_node(q, pin, lasting);

		if (pinned) {
			/* One changing cell is enough for the pin to be read. */
			u32 first_cell = now.changing & -now.changing;

			if (pinned != now.node && !lasting && !q->quoted)
				prolong(c, &q->dst, now.chosen, first_cell);
			count_pinned(cpu, now.stage, q->len);
			return pinned;
		}
		bool wants_pin = lasting || pin.slot || q->state == OPENING;
		bool is_full = false;

		if (wants_pin && !q->quoted)
			is_full = !set_pin(pin, q->flow, q->state, lasting, node);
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
	if (failover_in(node_word(now.chosen)))
		count(cpu, FAILOVER, q->len);
	if (!q->proto || q->quoted)
		count(cpu, UNPINNED, q->len);
	return node;
}
