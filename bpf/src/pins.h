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

#include "pin_index.h"

enum pin_state { OPEN, OPENING, CLOSING, RESET };

enum {
	PIN_STATE = 12, PIN_TICK = 14, /* shifts */
	LASTING = 1 << 24,
	TICK_MASK = 1023,
};

/* A pin may be displaced once its staleness is IDLE. Staleness is the pin's age in ticks,
 * plus 1, plus an extra age for a state that should give way sooner than OPEN. */
enum { IDLE = 10, OPENING_EXTRA = IDLE - 3, CLOSING_EXTRA = IDLE - 6 };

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

INLINE struct bucket *pin_bucket(u64 flow, u32 side) { return bucket_at(&pins, bucket_of(flow, pin_buckets) ^ side); }
INLINE u64 tick_now(void) { return bpf_jiffies64() >> tick_shift & TICK_MASK; }
INLINE u64 stamp(u64 state, u64 lasting) { return lasting | tick_now() << PIN_TICK | state << PIN_STATE; }
INLINE u64 new_pin(u64 flow, u64 state, u64 lasting, u64 node) { return pin_key(flow) | stamp(state, lasting) | node; }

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

/* A pin is fresh if a packet would leave it as it is: it has the packet's state and this
 * tick. Returns the live node of a fresh pin, or 0. So most packets write no pin. */
INLINE u32 node_if_fresh(u64 pin, enum pin_state state, u64 lasting)
{
	u64 node = pin ^ stamp(state, lasting);

	return likely(node < NODES && is_alive(node)) ? node : 0;
}

INLINE bool is_of_this_tick(u64 slot) { return slot && (slot >> PIN_TICK & TICK_MASK) == tick_now(); }

/* A copy of this tick is never displaced, so a set that too many flows want is not written at all. */
INLINE bool has_room_in_cache(u64 flow)
{
	const u64 *set = pin_cache_set(flow);

	return !is_of_this_tick(ONCE(set[0])) || !is_of_this_tick(ONCE(set[1]));
}

/* Copies a flow's pin into the cache, if the pin is open and fresh. */
OUTLINE void cache_pin(u64 flow)
{
	u64 pin = read_pin(flow);
	u64 *set = pin_cache_set(flow);

	if (!node_if_fresh(pin, OPEN, 0))
		return;
	uncache_pin(flow);
	u64 *way = is_of_this_tick(ONCE(set[0])) ? &set[1] : &set[0];

	__sync_lock_test_and_set(way, pin_key(flow) | pin);
	/* Another CPU may have changed the pin meanwhile, and found no copy to remove. */
	if (read_pin(flow) != pin)
		uncache_pin(flow);
}

/* False if a bucket has no pin of a flow. It compares only the upper half of each slot. */
INLINE bool may_hold(const struct bucket *b, u64 flow)
{
	const u32 *halves = (const u32 *)b->slots;
	u32 wanted = pin_key(flow) >> 32;

	UNROLL
	for (int i = 0; i < SLOTS; i++)
		if (unlikely(ONCE(halves[2 * i + 1]) == wanted))
			return true;
	return false;
}

INLINE bool has_empty_slot(const struct bucket *b)
{
	UNROLL
	for (int i = 0; i < SLOTS; i++)
		if (!ONCE(b->slots[i]))
			return true;
	return false;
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
	u64 *slot = slot_in(pin_bucket(flow, 0), flow);

	if (!slot)
		slot = slot_in(pin_bucket(flow, 1), flow);
	for (u32 side = 0; old_pin_buckets && !slot && side < 2; side++)
		slot = slot_in(bucket_at(&old_pins, bucket_of(flow, old_pin_buckets) ^ side), flow);
	if (!slot)
		return (struct pin){};
	u64 value = ONCE(*slot);

	/* Another CPU may just have given the slot to another flow. */
	if ((value ^ pin_key(flow)) >> PIN_KEY)
		return (struct pin){};
	return (struct pin){ slot, value };
}

INLINE u32 node_of_pin(struct pin pin) { return pin.value & NODE_MASK; }

/* Changes the pin that a flow has, unless another CPU has just done so. */
INLINE bool replace_pin(struct pin pin, u64 flow, u64 value, u64 lasting)
{
	bool replaced = __sync_val_compare_and_swap(pin.slot, pin.value, value) == pin.value;

	if (!lasting)
		uncache_pin(flow);
	return replaced;
}

/* Returns the node of a pin that applies to the packet and renews it, or returns 0.
 * A SYN follows only a pin that is opening; any other is of an earlier connection. */
INLINE u32 follow_pin(struct pin pin, u64 flow, u64 state, u64 lasting)
{
	u32 node = node_of_pin(pin);
	u32 was = pin.value >> PIN_STATE & 3;

	if (!pin.slot || !is_alive(node) || (state == OPENING && was != OPENING))
		return 0;
	/* A connection that is closed in one direction stays closing while it goes on. */
	if (state == OPEN && was >= CLOSING)
		state = CLOSING;
	u64 value = new_pin(flow, state, lasting, node);

	if (value != pin.value)
		replace_pin(pin, flow, value, lasting);
	return node;
}

/* The shift of a pin's byte in a word that has one byte for each state. */
INLINE u64 byte_of_state(u64 slot) { return slot >> (PIN_STATE - 3) & 3 * 8; }

/* `extra_ages` has a byte for each state. Another CPU may be a tick ahead, hence the 1. */
INLINE u64 staleness(u64 slot, u64 tick, u64 extra_ages)
{
	u64 extra = (u8)(extra_ages >> byte_of_state(slot));

	return ((tick + 1 - (slot >> PIN_TICK)) & TICK_MASK) + extra;
}

/* A slot that a new pin could take, and what it held. */
struct victim {
	u64 *slot;
	u64 value, staleness;
	bool flooded; /* half of its bucket is handshakes */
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
			return (struct victim){ &b->slots[i], 0, EMPTY, false };
		states += 1 << byte_of_state(slot);
	}
	u64 flooded = is_below(SLOTS / 2 - 1, (u8)(states >> OPENING * 8));
	u64 opening = OPENING_EXTRA + flooded * (IDLE - OPENING_EXTRA);
	u64 extra_ages = opening << OPENING * 8 | CLOSING_EXTRA << CLOSING * 8 | IDLE << RESET * 8;
	u64 best = 0; /* the greatest staleness, above the position of its slot */

	UNROLL
	for (int i = 0; i < SLOTS; i++) {
		u64 lead = best - (staleness(ONCE(b->slots[i]), tick, extra_ages) * SLOTS + i);

		best -= lead & below(lead, 0); /* the maximum, without a branch */
	}
	u64 *slot = &b->slots[within(best, SLOTS)];
	u64 value = ONCE(*slot);

	return (struct victim){ slot, value, staleness(value, tick, extra_ages), flooded };
}

/* Chooses the slot for a new pin, in a flow's two buckets. */
INLINE struct victim find_victim(struct bucket *home, struct bucket *twin)
{
	u64 tick = tick_now();
	struct victim at_home = stalest(home, tick);

	/* A pin at home saves a line for each packet. That is worth any victim that was not seen just now. */
	if (at_home.staleness >= IDLE + 3)
		return at_home;
	/* A flood fills both buckets alike, so then only an empty slot is any better. */
	if (at_home.flooded && !has_empty_slot(twin))
		return at_home;
	struct victim in_twin = stalest(twin, tick);

	return in_twin.staleness > at_home.staleness ? in_twin : at_home;
}

/* Puts a new pin into a victim's slot. Returns false if the slot has an active flow. */
INLINE bool displace(struct victim victim, u64 flow, u64 pin)
{
	if (victim.staleness < IDLE)
		return false;
	u64 found = __sync_val_compare_and_swap(victim.slot, victim.value, pin);

	if (found != victim.value)
		return false;
	add_to_pin_filter(flow);
	return true;
}

/* Writes a flow's pin, over its old one if it has one. Returns false if there is no room. */
INLINE bool set_pin(struct pin old, u64 flow, u64 state, u64 lasting, u64 node)
{
	u64 pin = new_pin(flow, state, lasting, node);

	if (old.slot)
		return replace_pin(old, flow, pin, lasting);
	struct bucket *home = pin_bucket(flow, 0);
	struct bucket *twin = pin_bucket(flow, 1);

	if (!home || !twin)
		return false;
	return displace(find_victim(home, twin), flow, pin);
}
