/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Two small structures that spare most packets a read of the pin table. That table is
 * sized for the worst case, so the pins in it lie on more lines than the CPU can cache.
 *
 * The filter has a bit for each flow that has a pin, so a flow with a clear bit has none.
 * The program sets the bits, and user space rebuilds the filter to clear them.
 *
 * The cache has copies of pins that are open. A copy is a slot of the table, word for
 * word, and so it expires with the tick in which it was stamped. */
#pragma once

#include "tables.h"

enum { PIN_KEY = 25 }; /* the shift of a pin's fingerprint */

INLINE u64 pin_key(u64 flow) { return flow << (PIN_KEY + 1) >> 1; }

/* The filter's version is odd while the filter is complete. It is read before and after
 * the bit, in case a rebuild begins or ends in between. */
INLINE bool may_have_pin(u64 flow)
{
	u64 version = ONCE(tables.pin_filter_version) | 1;
	u64 bit = has_bit(derived.pin_filter, PIN_FILTER_BITS, flow);

	return bit | (ONCE(tables.pin_filter_version) ^ version);
}

INLINE void prefetch_pin_filter(u64 flow) { (void)has_bit(derived.pin_filter, PIN_FILTER_BITS, flow); }

/* Comes after the pin is written: a rebuild that clears the bit then finds the pin. */
INLINE void add_to_pin_filter(u64 flow) { set_bit(derived.pin_filter, PIN_FILTER_BITS, flow); }

INLINE u64 *pin_cache_set(u64 flow) { return &derived.pin_cache[(flow >> (64 - PIN_CACHE_BITS)) * PIN_CACHE_WAYS]; }

/* Returns the copy of a flow's pin without its fingerprint, or 0. */
INLINE u64 cached_pin(u64 flow) { return match_pair(pin_cache_set(flow), pin_key(flow), 1 << PIN_KEY); }

/* Comes after each change of a pin. */
INLINE void uncache_pin(u64 flow)
{
	u64 *set = pin_cache_set(flow);

	UNROLL
	for (int i = 0; i < PIN_CACHE_WAYS; i++)
		if (!((ONCE(set[i]) ^ pin_key(flow)) >> PIN_KEY))
			ONCE(set[i]) = 0;
}
