/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Sends a frame towards a node, into a tunnel or out of one. */
#pragma once

#include "hops.h"
#include "icmp.h"

/* What every stage knows of the frame in hand. */
struct frame {
	struct xdp_md *ctx;
	struct cpu *cpu;
	u64 len; /* on arrival */
	u64 tags_len;
	u64 pool; /* tables.pool, read once */
};

INLINE void note(struct frame *f, enum counter c) { count(f->cpu, c, f->len); }

INLINE int finish(struct frame *f, enum counter c, int verdict)
{
	note(f, c);
	return verdict;
}

/* Without a next hop the kernel routes the frame, but for the local cache it has
 * no route that would not come back here. */
INLINE int no_route(struct frame *f, u32 node)
{
	return finish(f, NO_ROUTE, node == node_of(f->pool) ? XDP_DROP : XDP_PASS);
}

INLINE bool is_reply(struct addr dst) { return unlikely(hash_of(dst.low) == SOURCE_HASH) && node_of(dst.high); }

/* Whether a request needs no tunnel to its node. */
INLINE bool is_bare(u64 pool, u64 dst_high, u32 node) { return node == node_of(pool) || node == node_of(dst_high); }

/* A reply from a content address would fail a router's check of its source, so it
 * takes a tunnel from that address in this node's pool. */
INLINE bool is_bare_reply(u64 pool, const struct ip6 *ip)
{
	return !((ip->dst.high ^ pool) & NODE_FIELD) || !in_site(ip->src.high, pool) ||
	       !((ip->src.high ^ pool) & NODE_FIELD) || hash_of(ip->src.low) < MIN_HASH;
}

INLINE struct addr in_pool(struct addr addr, u64 pool)
{
	return (struct addr){ (addr.high & ~NODE_FIELD) | (pool & NODE_FIELD), addr.low };
}

/* Lowers a packet's hop limit, and gives it its class's DSCP. */
INLINE void hop_and_mark(struct ip6 *ip)
{
	u64 dscp = tables.dscp[class_of(ip->dst.high)];
	u64 *first = (u64 *)ip;
	u64 word = *first - (1ULL << 56);

	if (unlikely(dscp))
		word = (word & ~(dscp >> 32)) | (u32)dscp;
	*first = word;
}

/* In one store for the first eight bytes, as a later stage reads them. */
INLINE void write_outer(struct ip6 *outer, u32 head, u32 ip_len, u8 proto, struct addr src, struct addr dst)
{
	*(u64 *)outer = head | (u64)bpf_htons(ip_len) << 32 | (u64)proto << 48 | (u64)DEFAULT_HOPS << 56;
	outer->src = src;
	outer->dst = dst;
}

/* Generic XDP may get TCP segments that GRO has merged. It can neither tell them
 * from one packet nor split them, so it leaves the check of the size and the last step
 * to merged.h, which sees the frame next on this CPU. GRO merges only full segments,
 * which are above SMALL. */
enum { SMALL = 576 };
enum step { NO_STEP, STEP_FORWARD, STEP_ENCAPSULATE, STEP_DECAPSULATE };

struct handover {
	u32 step, hop; /* with HOPS for none */
	u64 digest; /* of the frame, in case another filter has dropped it */
	struct ip6 outer;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, struct handover);
} handover SEC(".maps");

/* Mixes a frame's length with its destination and its ports, in either version of IP. */
INLINE u64 digest_of(void *frame, void *end, u64 len)
{
	u64 *words = frame + ETH_LEN + 16;

	return (void *)(words + 4) > end ? 0 : words[0] + words[1] * 3 + words[2] * 5 + words[3] * 7 + len;
}

INLINE bool may_be_merged(struct frame *f)
{
	return unlikely(f->len > SMALL) && port_of(f->ctx->ingress_ifindex)->merges;
}

OUTLINE int hand_over(struct xdp_md *ctx, enum step step, u32 hop, const struct ip6 *outer)
{
	struct handover *h = only_value(&handover);
	u64 len = bpf_xdp_get_buff_len(ctx);

	if (!h)
		return XDP_DROP;
	h->step = step;
	h->hop = hop;
	h->digest = digest_of(start_of(ctx), end_of(ctx), len);
	if (outer)
		h->outer = *outer;
	return XDP_PASS;
}

INLINE bool is_too_big(struct frame *f, u32 ip_len, u32 mtu) { return unlikely(ip_len > mtu) && !may_be_merged(f); }

INLINE int too_big(struct frame *f, u64 outer_len, u16 type, u32 mtu)
{
	return finish(f, TOO_BIG, answer_too_big(f->ctx, f->tags_len, outer_len, type, mtu));
}

/* The largest packet that fits a tunnel. */
INLINE u32 tunnel_mtu(void) { return tables.mtu - IP6_LEN; }

/* Sends on the packet that comes after `outer_len` bytes of tunnel. */
INLINE int forward(struct frame *f, u64 hop, u64 outer_len, u16 type)
{
	if (may_be_merged(f))
		return hand_over(f->ctx, outer_len ? STEP_DECAPSULATE : STEP_FORWARD, hop, NULL);
	if (unlikely(!reframe(f->ctx, &derived.hops[hop], -f->tags_len - outer_len, type, IP4_LEN)))
		return finish(f, NO_ROUTE, XDP_DROP);
	return transmit(f->ctx, &derived.hops[hop]);
}

/* Leaves a tunnel without a next hop to the kernel, with the link header that it came with. */
OUTLINE int pass_in_tunnel(struct xdp_md *ctx, u64 tags_len, const struct ip6 *outer)
{
	struct hop own = link_of(ctx, tags_len, false);
	struct ip6 *room = reframe(ctx, &own, IP6_LEN - tags_len, TYPE_IP6, IP6_LEN);

	if (!room)
		return XDP_DROP;
	*room = *outer;
	return XDP_PASS;
}

/* `hop` is HOPS if there is none. */
INLINE int encapsulate(struct frame *f, const struct ip6 *outer, u64 hop)
{
	if (may_be_merged(f))
		return hand_over(f->ctx, STEP_ENCAPSULATE, hop, outer);
	if (unlikely(hop >= HOPS))
		return finish(f, NO_ROUTE, pass_in_tunnel(f->ctx, f->tags_len, outer));
	struct ip6 *room = reframe(f->ctx, &derived.hops[hop], IP6_LEN - f->tags_len, TYPE_IP6, IP6_LEN);

	if (unlikely(!room))
		return finish(f, NO_ROUTE, XDP_DROP);
	*room = *outer;
	return transmit(f->ctx, &derived.hops[hop]);
}

/* Returns the next hop of a packet to a node, or HOPS. */
INLINE u64 hop_to(u32 node, const struct ip6 *ip)
{
	u32 route = route_to(node);

	return likely(route) ? hop_index(route, ip) : HOPS;
}

/* RFC 6040: a router's mark on the tunnel goes on to a packet whose sender understands it. */
INLINE bool is_congested(const struct ip6 *outer) { return unlikely((outer->head & IP6_ECN) == IP6_ECN); }

INLINE void mark_congested4(struct ip4 *ip)
{
	u16 *first = (u16 *)ip;
	u16 old = *first;

	if (!(ip->tos & IP4_ECN))
		return;
	*first = old | bpf_htons(IP4_ECN);
	adjust_checksum(ip, old, old | bpf_htons(IP4_ECN));
}

/* Delivers the packet inside a tunnel that ends here, if it is one of ours. */
INLINE int arrive(struct frame *f, struct ip6 *outer)
{
	struct ip6 *inner = outer + 1;
	struct ip4 *inner4 = (void *)inner;
	u16 type = TYPE_IP6;

	if (!in_site(outer->src.high, f->pool) || !(node_word(node_of(outer->src.high)) & NODE_KNOWN))
		return finish(f, REFUSED, XDP_DROP);
	if (likely(outer->next == PROTO_IP6)) {
		if ((void *)(inner + 1) > end_of(f->ctx) ||
		    (!in_site(inner->dst.high, f->pool) && !longest_match(&servers, inner->dst)))
			return finish(f, REFUSED, XDP_DROP);
		if (is_congested(outer) && inner->head & IP6_ECN)
			inner->head |= IP6_ECN;
	} else {
		if ((void *)(inner4 + 1) > end_of(f->ctx) || !longest_match(&servers, mapped(inner4->dst)))
			return finish(f, REFUSED, XDP_DROP);
		if (is_congested(outer))
			mark_congested4(inner4);
		type = TYPE_IP4;
	}
	note(f, ARRIVAL);
	u64 self = node_of(f->pool);
	u64 hop = hop_to(self, outer);

	if (unlikely(hop >= HOPS))
		return no_route(f, self);
	if (is_too_big(f, bpf_ntohs(outer->payload_len), derived.hops[hop].mtu))
		return too_big(f, IP6_LEN, type, derived.hops[hop].mtu);
	return forward(f, hop, IP6_LEN, type);
}
