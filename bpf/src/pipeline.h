/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The full path, which takes any frame through the stages of docs/reference/pipeline.md,
 * in order. Read it from the bottom. The including file first defines the functions of
 * content.h. */
#pragma once

#include "choose.h"
#include "fast_path.h"
#include "intercept.h"

enum { ICMP6_FIRST_DISCOVERY = 133, ICMP6_LAST_DISCOVERY = 137 };

/* Fills in the flow that an ICMPv6 error is about, if it quotes one. */
INLINE void read_quote(struct query *q, const struct icmp *icmp, u32 payload_len, void *end)
{
	const struct ip6 *quoted = (void *)(icmp + 1);
	const u32 *ports = (void *)(quoted + 1);

	if (payload_len < ICMP_LEN + IP6_LEN + sizeof(*ports) || (void *)(ports + 1) > end || icmp->type >= 128 ||
	    (quoted->next != PROTO_TCP && quoted->next != PROTO_UDP))
		return;
	q->flow = flow_hash(quoted->dst, quoted->src, *ports << 16 | *ports >> 16, quoted->next);
	q->proto = quoted->next;
	q->quoted = true;
}

INLINE void read_flow(struct query *q, const struct ip6 *ip, void *end)
{
	const struct tcp *tcp = (void *)(ip + 1);
	u8 next = ip->next;

	if (next == PROTO_ICMP6) {
		read_quote(q, (void *)tcp, bpf_ntohs(ip->payload_len), end);
	} else if ((next == PROTO_TCP || next == PROTO_UDP) && (void *)tcp + UDP_LEN <= end) {
		q->flow = flow_hash(ip->src, ip->dst, tcp->ports, next);
		q->proto = next;
		if (next == PROTO_TCP && (void *)tcp + TCP_LEN <= end)
			q->state = state_of(tcp->flags);
	}
}

/* `from` is the source of the tunnel, unless the packet goes `bare`. */
INLINE int send(struct frame *f, struct ip6 *ip, u32 node, bool bare, struct addr from)
{
	u64 hop = hop_to(node, ip);

	if (bare) {
		if (unlikely(hop >= HOPS))
			return no_route(f, node);
		if (is_too_big(f, length_of(ip), derived.hops[hop].mtu))
			return too_big(f, 0, TYPE_IP6, derived.hops[hop].mtu);
		hop_and_mark(ip);
		return forward(f, hop, 0, TYPE_IP6);
	}
	if (is_too_big(f, length_of(ip), tunnel_mtu()))
		return too_big(f, 0, TYPE_IP6, tunnel_mtu());
	hop_and_mark(ip);
	struct addr to = { with_node(ip->dst.high, node), ip->dst.low };
	struct ip6 outer;

	write_outer(&outer, ip->head, length_of(ip), PROTO_IP6, from, to);
	return encapsulate(f, &outer, hop);
}

/* A tunnel is never steered again, so no table state can make a loop. */
INLINE int tunnelled(struct frame *f, struct ip6 *ip, u32 payload_len)
{
	u32 node = node_of(ip->dst.high);

	if (payload_len < (ip->next == PROTO_IP6 ? IP6_LEN : IP4_LEN))
		return finish(f, MALFORMED, XDP_DROP);
	if (node == node_of(f->pool))
		return arrive(f, ip);
	if (ip->hops <= 1)
		return finish(f, HOP_LIMIT, XDP_PASS);
	note(f, TRANSIT);
	u64 hop = hop_to(node, ip);

	if (hop >= HOPS)
		return no_route(f, node);
	if (is_too_big(f, IP6_LEN + payload_len, derived.hops[hop].mtu))
		return too_big(f, 0, TYPE_IP6, derived.hops[hop].mtu);
	ip->hops--;
	return forward(f, hop, 0, TYPE_IP6);
}

/* A packet with a whole IPv6 header, to an address in the site prefix. */
INLINE int inside_site(struct frame *f, struct eth *eth, struct ip6 *ip)
{
	void *payload = ip + 1;
	void *end = end_of(f->ctx);
	u32 payload_len = bpf_ntohs(ip->payload_len);
	u32 frame_len = ETH_LEN + f->tags_len + IP6_LEN + payload_len;
	u8 next = ip->next;

	/* A jumbo frame may go on in further buffers. */
	if (unlikely(frame_len > f->len))
		f->len = bpf_xdp_get_buff_len(f->ctx);
	if (unlikely(!is_addressed(eth, f->ctx->ingress_ifindex)))
		return finish(f, OTHER, XDP_PASS);
	if (unlikely(frame_len > f->len))
		return finish(f, MALFORMED, XDP_DROP);

	if (next == PROTO_IP6 || next == PROTO_IP4) {
		return tunnelled(f, ip, payload_len);
	} else if (likely(next == PROTO_TCP)) {
		if (unlikely(payload_len < TCP_LEN || payload + TCP_LEN > end))
			return finish(f, MALFORMED, XDP_DROP);
	} else if (next == PROTO_UDP || next == PROTO_ICMP6) {
		struct icmp *icmp = payload;

		if (payload_len < UDP_LEN || payload + UDP_LEN > end)
			return finish(f, MALFORMED, XDP_DROP);
		if (next == PROTO_ICMP6 && icmp->type >= ICMP6_FIRST_DISCOVERY && icmp->type <= ICMP6_LAST_DISCOVERY)
			return finish(f, OTHER, XDP_PASS);
	}
	if (unlikely(ip->hops <= 1))
		return finish(f, HOP_LIMIT, XDP_PASS);
	if (is_reply(ip->dst)) {
		note(f, POOL);
		return send(f, ip, node_of(ip->dst.high), is_bare_reply(f->pool, ip), in_pool(ip->src, f->pool));
	}
	struct query q = { .dst = ip->dst, .len = f->len };

	read_flow(&q, ip, end);
	q.proto = opaque(q.proto);
	q.state = opaque(q.state);
	q.quoted = opaque(q.quoted);
	u32 node = choose(&q);

	return send(f, ip, node, is_bare(f->pool, ip->dst.high, node), host_in(f->pool));
}

INLINE int full_path(struct xdp_md *ctx)
{
	struct eth *eth = start_of(ctx);
	void *end = end_of(ctx);
	struct frame f = {
		.ctx = ctx, .cpu = only_value(&counters), .len = end - (void *)eth, .pool = ONCE(tables.pool),
	};

	if (!f.cpu)
		return XDP_PASS;
	if (unlikely((void *)eth + ETH_LEN + IP4_LEN > end))
		return finish(&f, (void *)eth + ETH_LEN <= end && is_tag(eth->type) ? VLAN : OTHER, XDP_PASS);
	f.tags_len = opaque(tags_in(eth, end)) & (TAG_LEN | 2 * TAG_LEN);
	void *type = (void *)eth + MACS_LEN + f.tags_len;
	struct ip6 *ip = type + sizeof(u16);

	if (unlikely((void *)ip + IP4_LEN > end))
		return finish(&f, VLAN, XDP_PASS);
	if (unlikely(f.tags_len) && (is_tag(type_before(ip)) || is_vlan_refused(eth, ctx->ingress_ifindex))) {
		f.len = bpf_xdp_get_buff_len(ctx);
		return finish(&f, VLAN, XDP_PASS);
	}
	if ((void *)(ip + 1) > end || type_before(ip) != TYPE_IP6 || !in_site(ip->dst.high, f.pool) || !f.pool)
		return outside_site(&f, eth, ip);
	return inside_site(&f, eth, ip);
}

INLINE int pipeline(struct xdp_md *ctx)
{
	int verdict = fast_path(ctx);

	/* The compiler must keep nothing for the full path, or the fast path runs out of registers. */
	asm volatile("" : "+r"(ctx) : : "memory");
	return likely(verdict != TAKE_FULL_PATH) ? verdict : full_path(ctx);
}
