/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The link layer: which frames a port takes, and the header that a frame leaves with. */
#pragma once

#include "tables.h"

INLINE const struct port *port_of(u64 ifindex) { return &derived.ports[within(ifindex, PORTS)]; }

INLINE u64 addressee(const struct eth *eth, u32 ifindex) { return eth->macs_head << 16 | (u16)ifindex; }

OUTLINE bool has_address(const struct port *port, u64 address)
{
	for (int i = 1; i < PORT_ADDRESSES; i++)
		if (ONCE(port->addresses[i]) == address)
			return true;
	return false;
}

/* Every switch on a segment sees a flooded frame, and each would send a copy on. */
INLINE bool is_addressed(const struct eth *eth, u32 ifindex)
{
	const struct port *port = port_of(ifindex);
	u64 address = addressee(eth, ifindex);
	u64 first = ONCE(port->addresses[0]);

	if (likely(address == first))
		return true;
	return first ? has_address(port, address) : !to_group(eth);
}

/* For a tagged frame, of which the outer tag is there to read. */
INLINE bool is_vlan_refused(const struct eth *eth, u64 ifindex)
{
	u16 control = *(const u16 *)((void *)eth + ETH_LEN);

	return has_bit(derived.refused_vlans[within(ifindex, PORTS)], VLANS, bpf_ntohs(control));
}

INLINE u32 route_to(u32 node) { return ONCE(derived.routes[within(node, NODES)]); }

/* Chooses among a route's next hops as Linux does, by a packet's addresses and flow
 * label. The secret keeps the choice apart from those of the routers further on. */
INLINE u64 hop_index(u32 route, const struct ip6 *ip)
{
	u64 count = route >> 16;

	if (likely(count <= 1))
		return within(route, HOPS);
	u64 sum = fold(ip->src.high, 29) + fold(ip->src.low, 32) + fold(ip->dst.low, 27) + (ip->head & IP6_LABEL);
	u64 mixed = fold(sum * tables.flow_seed[0], 32) * tables.flow_seed[1];

	return within(route + bucket_of(mixed, count), HOPS);
}

INLINE const struct hop *hop_of(u32 route, const struct ip6 *ip) { return &derived.hops[hop_index(route, ip)]; }

/* Returns a frame's own addresses and tags as a next hop, or those of the way back. */
INLINE struct hop link_of(struct xdp_md *ctx, u64 tags_len, bool back)
{
	struct hop link = { .tags_len = tags_len };
	u8 *frame = start_of(ctx);
	u8 *macs = (u8 *)&link;

	if ((void *)frame + MACS_LEN + sizeof(link.tags) > end_of(ctx))
		return link;
	__builtin_memcpy(macs, frame + (back ? 6 : 0), 6);
	__builtin_memcpy(macs + 6, frame + (back ? 0 : 6), 6);
	__builtin_memcpy(link.tags, frame + MACS_LEN, sizeof(link.tags));
	return link;
}

/* Gives a frame the link header of a next hop, whose tags take `tags_len` bytes. `growth` is
 * what the packet gains at its start, less the frame's present tags. Returns the packet's new
 * start, with `needed` bytes to read or write, or NULL if the driver has left no headroom. */
INLINE void *reframe_with_tags(struct xdp_md *ctx, const struct hop *hop, u64 tags_len, s64 growth, u16 type,
			       u64 needed)
{
	/* Branches, which the CPU predicts. With a sum, the address of every store to the
	 * frame would wait for the lookup that chose the hop. */
	if (unlikely(tags_len)) {
		growth += TAG_LEN;
		barrier_var(growth);
		if (tags_len > TAG_LEN) {
			growth += TAG_LEN;
			barrier_var(growth);
		}
	}
	if (growth && unlikely(bpf_xdp_adjust_head(ctx, -growth)))
		return NULL;
	struct eth *eth = start_of(ctx);
	void *ip = (void *)eth + ETH_LEN;
	void *end = end_of(ctx);
	u32 *tags = (void *)eth + MACS_LEN;

	if (unlikely(ip + needed > end))
		return NULL;
	eth->macs_head = hop->macs_head;
	eth->macs_tail = hop->macs_tail;
	if (unlikely(tags_len)) {
		tags[0] = hop->tags[0];
		ip += TAG_LEN;
		if (tags_len > TAG_LEN) {
			tags[1] = hop->tags[1];
			ip += TAG_LEN;
		}
		if (unlikely(ip + needed > end))
			return NULL;
	}
	((u16 *)ip)[-1] = type;
	return ip;
}

INLINE void *reframe(struct xdp_md *ctx, const struct hop *hop, s64 growth, u16 type, u64 needed)
{
	return reframe_with_tags(ctx, hop, hop->tags_len, growth, type, needed);
}

INLINE int transmit(struct xdp_md *ctx, const struct hop *hop)
{
	u32 ifindex = hop->ifindex;

	if (ifindex == ctx->ingress_ifindex)
		return XDP_TX;
	int verdict = bpf_redirect(ifindex, 0);

	__builtin_assume(verdict >= 0); /* so that no caller tests it for TAKE_FULL_PATH */
	return verdict;
}
