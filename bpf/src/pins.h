/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Flow pins. A slot is
 *
 *	| fingerprint 38 | lasting 1 | tick 10 | state 2 | node 12 |
 *
 * or 0. A flow lives in its home bucket or, when that is busy, in the other bucket
 * of the pair. A new flow displaces a stale one. Besides, user space removes idle
 * pins that are not lasting: those serve one change, and a later connection from
 * the same port must not find them. */
#pragma once

#include "maps.h"

enum pin_state { OPEN, OPENING, CLOSING, RESET };

enum {
	PIN_STATE = 12, PIN_TICK = 14, PIN_KEY = 25, /* shifts */
	LASTING = 1 << 24,
	TICK_MASK = 1023,
};

/* A pin may be displaced once its staleness is IDLE. That is its age in ticks, plus
 * 1, plus one of these. */
enum { IDLE = 10, OPENING_HANDICAP = IDLE - 3, CLOSING_HANDICAP = IDLE - 6 };

INLINE enum pin_state state_of(u8 tcp_flags)
{
	/* Two bits for each value of RST, SYN and FIN: first without ACK, then with it. */
	const u32 states = 0xff88ff98;

	return states >> ((tcp_flags & (TCP_RST | TCP_SYN | TCP_FIN)) * 2 + (tcp_flags & TCP_ACK)) & 3;
}

/* The multiplications are independent, so they overlap. The folds differ, or the
 * top bits of two words would cancel. */
INLINE u64 flow_hash(struct addr src, struct addr dst, u32 ports, u8 proto)
{
	const u64 *seed = tables.flow_seed;
	u64 sum = fold(src.high * seed[0], 32) + fold(src.low * seed[1], 29) + fold(dst.high * seed[2], 35) +
		  fold(dst.low * seed[3], 27) + ((u64)proto << 32 | ports);

	return fold(fold(sum, 31) * seed[4], 32);
}

INLINE u64 pin_key(u64 flow) { return flow << (PIN_KEY + 1) >> 1; }
INLINE struct bucket *pin_bucket(u64 flow, u32 side) { return bucket_at(&pins, bucket_of(flow, pin_buckets) ^ side); }
INLINE u64 tick_now(void) { return bpf_jiffies64() >> tick_shift & TICK_MASK; }
INLINE u64 stamp(u64 state, u64 lasting) { return lasting | tick_now() << PIN_TICK | state << PIN_STATE; }

/* Returns a flow's pin without its fingerprint, or 0. Should two CPUs pin one flow
 * twice, it is the sum of their slots, which fits no stamp. */
INLINE u64 read_pin(u64 flow)
{
	const struct bucket *b = pin_bucket(flow, 0);
	u64 found = b ? match(b, pin_key(flow), 1 << PIN_KEY) : 0;

	if (likely(found))
		return found;
	b = pin_bucket(flow, 1);
	return b ? match(b, pin_key(flow), 1 << PIN_KEY) : 0;
}

/* Returns the live node of what read_pin has found, if the packet would leave that
 * pin as it is, or 0. So most packets of a pinned flow read one line and write nothing. */
INLINE u32 if_fresh(u64 pin, enum pin_state state, u64 lasting)
{
	u64 node = pin ^ stamp(state, lasting);

	return likely(node < NODES && is_alive(node)) ? node : 0;
}

/* Returns the flow's slot in a bucket, or the last of them. */
INLINE u64 *slot_in(struct bucket *b, u64 flow)
{
	u64 position = 0;

	if (!b || !match(b, pin_key(flow), 1 << PIN_KEY))
		return NULL;
	UNROLL
	for (u64 i = 1; i < SLOTS; i++)
		position += (i - position) * is_below(ONCE(b->slots[i]) ^ pin_key(flow), 1 << PIN_KEY);
	return &b->slots[within(position, SLOTS)];
}

/* A flow's pin, as it was when it was found. Without one, both are 0. */
struct pin {
	u64 *slot;
	u64 value;
};

/* A fingerprint cannot be hashed again, so after a resize pins stay where they were. */
INLINE struct pin find_pin(u64 flow)
{
	u64 *slot = slot_in(pin_bucket(flow, 0), flow) ?: slot_in(pin_bucket(flow, 1), flow);

	for (u32 side = 0; old_pin_buckets && !slot && side < 2; side++)
		slot = slot_in(bucket_at(&old_pins, bucket_of(flow, old_pin_buckets) ^ side), flow);
	if (!slot)
		return (struct pin){};
	u64 value = ONCE(*slot);

	return (value ^ pin_key(flow)) >> PIN_KEY ? (struct pin){} : (struct pin){ slot, value };
}

INLINE u32 node_of_pin(struct pin pin) { return pin.value & NODE_MASK; }

/* Returns the node of a pin that applies to the packet and renews it, or returns 0.
 * A SYN follows only a pin that is opening; any other is of an earlier connection. */
INLINE u32 follow_pin(struct pin pin, u64 flow, u64 state, u64 lasting)
{
	u32 node = node_of_pin(pin), was = pin.value >> PIN_STATE & 3;

	if (!pin.slot || !is_alive(node) || (state == OPENING && was != OPENING))
		return 0;
	u64 value = pin_key(flow) | stamp(state == OPEN && was >= CLOSING ? CLOSING : state, lasting) | node;

	if (value != pin.value)
		__sync_val_compare_and_swap(pin.slot, pin.value, value);
	return node;
}

/* `handicaps` has a byte for each state. Another CPU may be a tick ahead, hence the 1. */
INLINE u64 staleness(u64 slot, u64 tick, u64 handicaps)
{
	u64 handicap = (u8)(handicaps >> (slot >> (PIN_STATE - 3) & 3 * 8));

	return ((tick + 1 - (slot >> PIN_TICK)) & TICK_MASK) + handicap;
}

/* A slot that a new pin could take, and what it held. */
struct victim {
	u64 *slot;
	u64 value, staleness;
};

enum { EMPTY = 1 << 12 }; /* staler than any pin */

/* Returns a bucket's first empty slot, or else its stalest. A handshake keeps its pin,
 * unless half the bucket is handshakes, as in a flood. */
INLINE struct victim stalest(struct bucket *b, u64 tick)
{
	u64 states = 0; /* a byte for each, which counts its pins */

	UNROLL
	for (int i = 0; i < SLOTS; i++) {
		u64 slot = ONCE(b->slots[i]);

		if (!slot)
			return (struct victim){ &b->slots[i], 0, EMPTY };
		states += 1 << (slot >> (PIN_STATE - 3) & 3 * 8);
	}
	u64 flooded = is_below(SLOTS / 2 - 1, (u8)(states >> OPENING * 8));
	u64 opening = OPENING_HANDICAP + flooded * (IDLE - OPENING_HANDICAP);
	u64 handicaps = opening << OPENING * 8 | CLOSING_HANDICAP << CLOSING * 8 | IDLE << RESET * 8;
	u64 best = 0;

	UNROLL
	for (int i = 0; i < SLOTS; i++) {
		u64 lead = best - (staleness(ONCE(b->slots[i]), tick, handicaps) * SLOTS + i);

		best -= lead & below(lead, 0);
	}
	u64 *slot = &b->slots[within(best, SLOTS)], value = ONCE(*slot);

	return (struct victim){ slot, value, staleness(value, tick, handicaps) };
}

/* Writes a flow's pin, over its old one if it has one. Returns false if every slot
 * has an active flow. */
INLINE bool set_pin(struct pin old, u64 flow, u64 state, u64 lasting, u64 node)
{
	u64 tick = tick_now(), value = pin_key(flow) | stamp(state, lasting) | node;

	if (old.slot)
		return __sync_val_compare_and_swap(old.slot, old.value, value) == old.value;
	struct bucket *b = pin_bucket(flow, 0);

	if (!b)
		return false;
	struct victim best = stalest(b, tick);

	/* Home is worth a line per packet, unless its victim was seen just now. */
	if (best.staleness < IDLE + 3) {
		b = pin_bucket(flow, 1);
		if (!b)
			return false;
		struct victim rival = stalest(b, tick);

		if (rival.staleness > best.staleness)
			best = rival;
	}
	return best.staleness >= IDLE && __sync_val_compare_and_swap(best.slot, best.value, value) == best.value;
}
