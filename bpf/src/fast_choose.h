/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* How the fast path chooses a node: the common cases of choose.h. Those are an address
 * whose entries are all steady, and TCP to a content whose own entry is the only one
 * that is changing. */
#pragma once

#include "choose.h"
#include "hops.h"

/* A node and its route. A function that returns a route has counted the packet. One that
 * returns none has changed nothing, and leaves the packet to the full path. */
struct choice {
	u64 node;
	u32 route;
};

#define NO_CHOICE ((struct choice){})

/* In the place of the node, where choose_steady has met an entry that is changing. */
enum { MAY_BE_PINNED = NODES };

INLINE struct choice choice_of(u64 node) { return (struct choice){ node, route_to(node) }; }

INLINE struct choice counted_choice(struct cpu *cpu, u64 node, enum counter outcome, u64 len)
{
	struct choice choice = choice_of(node);

	if (likely(choice.route))
		count(cpu, outcome, len);
	return choice;
}

/* Whether a table's word names a node that takes its packets, with no failover and no change. */
INLINE bool is_final(u64 word) { return word - 1 < NODE_MASK && node_word(word) < CHANGING; }

/* The word of the first stage after the content table that has one, and that stage. */
struct fallback {
	u64 word, stage;
};

INLINE struct fallback fallback_of(struct addr dst)
{
	if (likely(!(dst.high & NODE_FIELD))) {
		u64 color = color_word(dst);

		if (color)
			return (struct fallback){ color, COLOR };
		return (struct fallback){ partition_word(dst), PARTITION };
	}
	return (struct fallback){ node_of(dst.high), POOL };
}

/* Contents with and without an entry arrive in random order. A branch on that would often
 * be mispredicted, and a store to an address that depends on it would hold up later loads.
 * So the node is a sum, and the packet counts in two counters, with 0 in one of them. */
INLINE struct choice choose_steady(struct cpu *cpu, const struct ip6 *ip, u64 len, u64 hash, struct lookup lookup)
{
	struct fallback fallback = fallback_of(ip->dst);
	u64 entry = end_lookup(lookup, hash);
	u64 absent = is_below(entry, 1);
	u64 node = entry + fallback.word * absent;

	if (unlikely(node >= NODES))
		return (struct choice){ node & CHANGING ? MAY_BE_PINNED : 0, 0 };
	u32 route = ONCE(derived.final_routes[node]);

	/* A miss counts as changing. A steady failover reads no pin. */
	if (unlikely(!route))
		return (struct choice){ !node || node_word(node) & CHANGING ? MAY_BE_PINNED : 0, 0 };
	/* User space sets the bit before it writes an entry, so it is read again after the table. */
	if (lookup.bucket && may_be_moving(hash))
		return NO_CHOICE;
	cpu->counts[fallback.stage].packets += absent;
	cpu->counts[fallback.stage].bytes += absent * len;
	cpu->counts[CONTENT].bytes += len - absent * len;
	cpu->counts[CONTENT].packets += absent ^ 1;
	if (unlikely(ip->next != PROTO_TCP))
		count(cpu, UNPINNED, len);
	return (struct choice){ node, route };
}

/* A connection without a pin began before the change, and stays on the node from before. */
INLINE struct choice choose_unpinned(struct cpu *cpu, const struct ip6 *ip, u64 len, u64 hash)
{
	struct move move = recent_move(hash);
	struct fallback fallback = fallback_of(ip->dst);
	struct changes *c = only_value(&changes);
	u64 now = move.now ?: fallback.word;
	struct choice before = choice_of(move.before ?: fallback.word);

	if (!c || !move.changing || !is_final(before.node) || !is_final(now) || !before.route)
		return NO_CHOICE;
	if (before.node == now) {
		count(cpu, move.now ? CONTENT : fallback.stage, len);
		return before;
	}
	if (!is_alive(before.node))
		return NO_CHOICE;
	mark_needed(c, content_cell(hash));
	count(cpu, PINNED, len);
	return before;
}

/* Pins the flow of a SYN to its content's node, and returns that node. It returns 0 for the
 * full path, which also takes a SYN whose flow has a pin already. */
OUTLINE u32 pin_new_flow(u64 flow, u64 hash)
{
	struct bucket *home = pin_bucket(flow, 0);
	struct bucket *twin = pin_bucket(flow, 1);
	struct home entry = home_of(&content, content_buckets, hash);
	struct home move = home_of(&moves, move_buckets, hash);

	if (!home || !twin || !entry.bucket || !move.bucket || old_pin_buckets)
		return 0;
	/* The packet needs five lines from memory, and so waits for them together. */
	prefetch(home);
	prefetch(twin);
	prefetch(entry.bucket);
	prefetch(move.bucket);
	prefetch_pin_filter(flow);
	if (may_hold(home, flow) || may_hold(twin, flow))
		return 0;
	struct victim victim = find_victim(home, twin);
	/* In this order: user space records a move before it writes the entry. */
	u32 node = probe_from(entry, &content, content_buckets, hash, CONTENT_SHIFT);
	bool changing = probe_from(move, &moves, move_buckets, hash, MOVE_SHIFT);

	if (!changing || !is_final(node) || !route_to(node))
		return 0;
	bool pinned = displace(victim, flow, new_pin(flow, OPENING, 0, node));

	return pinned ? node : 0;
}

/* Gives a flow's pin the present tick and the packet's state. Returns the pin's node, or 0
 * for the full path. */
OUTLINE u32 renew_pin(u64 flow, u64 hash, u64 state)
{
	struct move move = recent_move(hash);
	struct changes *c = only_value(&changes);

	if (!move.changing)
		move = stored_move(hash);
	if (!c || !move.changing || !is_final(move.now))
		return 0;
	struct pin pin = find_pin(flow);
	u32 node = node_of_pin(pin);

	if (!route_to(node))
		return 0;
	node = follow_pin(pin, flow, state, 0);
	if (node && node != move.now)
		mark_needed(c, content_cell(hash));
	return node;
}

/* Most packets are decided by the pin filter or the pin cache, and read no bucket of pins. */
INLINE struct choice choose_changing(struct cpu *cpu, const struct ip6 *ip, u64 len, u64 hash)
{
	const struct tcp *tcp = (void *)(ip + 1);

	if (count_stages || ip->next != PROTO_TCP)
		return NO_CHOICE;
	u64 flow = flow_hash(ip->src, ip->dst, tcp->ports, PROTO_TCP);

	if (unlikely(tcp->flags & (TCP_FIN | TCP_SYN | TCP_RST))) {
		enum pin_state state = state_of(tcp->flags);

		if (state == OPENING)
			return counted_choice(cpu, pin_new_flow(flow, hash), CONTENT, len);
		return counted_choice(cpu, renew_pin(flow, hash, state), PINNED, len);
	}
	if (!may_have_pin(flow))
		return choose_unpinned(cpu, ip, len, hash);
	u64 node = node_if_fresh(cached_pin(flow), OPEN, 0);

	if (likely(node))
		return counted_choice(cpu, node, PINNED, len);
	u64 pin = read_pin(flow);

	if (!pin)
		return old_pin_buckets ? NO_CHOICE : choose_unpinned(cpu, ip, len, hash);
	node = node_if_fresh(pin, OPEN, 0);
	if (!node)
		node = renew_pin(flow, hash, OPEN);
	if (node && has_room_in_cache(flow))
		cache_pin(flow);
	return counted_choice(cpu, node, PINNED, len);
}

INLINE struct choice choose_fast(struct cpu *cpu, const struct ip6 *ip, u64 len, u64 hash)
{
	u64 source = ONCE(derived.content_source);
	struct choice choice = { MAY_BE_PINNED, 0 };

	if (unlikely(!is_marked_used(hash)))
		return NO_CHOICE;
	if (likely(!may_be_moving(hash))) {
		/* A copy for each source, so that none keeps registers for another. */
		if (likely(source & IN_HOT_TABLE))
			choice = choose_steady(cpu, ip, len, hash, begin_lookup(source, hash));
		else if (source & IN_TABLE)
			choice = choose_steady(cpu, ip, len, hash, begin_lookup(IN_TABLE, hash));
		else
			choice = choose_steady(cpu, ip, len, hash, begin_lookup(0, hash));
	}
	if (likely(choice.route) || choice.node != MAY_BE_PINNED)
		return choice;
	return choose_changing(cpu, ip, len, hash);
}
