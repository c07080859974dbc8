/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Frames outside the site prefix: subscribers' port-80 flows go to a cache, and
 * the rest pass. */
#pragma once

#include "forward.h"
#include "pins.h"

/* Returns the node that takes a whole TCP packet, or 0. A flow without a pin is the
 * origin's, so every intercepted flow has one. */
INLINE u32 interceptor(struct frame *f, struct addr src, struct addr dst, const struct tcp *tcp)
{
	if (tcp->ports >> 16 != bpf_htons(80))
		return 0;
	u64 flow = flow_hash(src, dst, tcp->ports, PROTO_TCP);
	enum pin_state state = state_of(tcp->flags);
	/* The prefixes take two calls to match, so a flow asks them only when it renews its pin. */
	u32 node = node_if_fresh(read_pin(flow), state, LASTING);

	if (likely(node))
		return node;
	u32 *server = longest_match(&servers, dst);

	if (!server || !longest_match(&clients, src))
		return 0;
	struct pin pin = find_pin(flow);

	node = follow_pin(pin, flow, state, LASTING);
	/* Only a SYN starts interception: any other flow is the origin's already. */
	if (node || state != OPENING)
		return node;
	node = *server & NODE_MASK;
	if (!is_alive(node)) {
		if (pin.slot)
			__sync_val_compare_and_swap(pin.slot, pin.value, 0);
		return 0;
	}
	if (set_pin(pin, flow, state, LASTING, node))
		return node;
	note(f, PIN_FULL);
	return 0;
}

/* A route may bring an intercepted packet back, so each round must cost it a hop. */
INLINE void lower_hops(void *ip, bool six)
{
	struct ip4 *ip4 = ip;

	if (six) {
		((struct ip6 *)ip)->hops--;
		return;
	}
	u32 sum = ip4->checksum + bpf_htons(0x0100); /* RFC 1624 */

	ip4->checksum = sum + (sum >= 0xffff);
	ip4->hops--;
}

/* 16 bits that differ between flows. Routers and NICs find no ports in a tunnel, so
 * its outer header carries these (RFC 6438). Every back end computes the same. */
INLINE u16 entropy_of(struct addr src, const struct tcp *tcp)
{
	const u32 factor = 0x9e3779b1;

	return (bpf_ntohl(src.low >> 32) * factor + bpf_ntohs(tcp->ports)) * factor >> 16;
}

/* What the rest of interception needs of either version of IP. */
struct candidate {
	struct addr src, dst;
	const struct tcp *tcp;
	u32 head, ip_len;
};

INLINE int intercept(struct frame *f, void *ip, bool six, struct candidate c)
{
	u16 type = six ? TYPE_IP6 : TYPE_IP4;

	if (ETH_LEN + f->tags_len + c.ip_len > f->len)
		return finish(f, OTHER, XDP_PASS);
	u32 node = interceptor(f, c.src, c.dst, c.tcp);

	if (!node)
		return finish(f, OTHER, XDP_PASS);
	note(f, INTERCEPT);
	if (node == node_of(f->pool)) {
		u64 route = route_to(node);
		u64 hop = within(route, HOPS);

		if (!route)
			return no_route(f, node);
		if (is_too_big(f, c.ip_len, derived.hops[hop].mtu))
			return too_big(f, 0, type, derived.hops[hop].mtu);
		lower_hops(ip, six);
		return forward(f, hop, 0, type);
	}
	if (is_too_big(f, c.ip_len, tunnel_mtu()))
		return too_big(f, 0, type, tunnel_mtu());
	lower_hops(ip, six);
	u16 entropy = entropy_of(c.src, c.tcp);
	struct addr from = host_in(f->pool);
	struct ip6 outer;

	from.low |= bpf_htons(entropy); /* the field of the color mask */
	write_outer(&outer, six ? c.head : c.head | bpf_htonl(entropy), c.ip_len, six ? PROTO_IP6 : PROTO_IP4, from,
		    host_in(with_node(f->pool, node)));
	return encapsulate(f, &outer, hop_to(node, &outer));
}

/* These two say whether a packet is whole TCP that could be intercepted. */
INLINE bool read_candidate6(struct candidate *c, const struct ip6 *ip, void *end)
{
	const struct tcp *tcp = (void *)(ip + 1);

	if ((void *)(tcp + 1) > end)
		return false;
	*c = (struct candidate){ ip->src, ip->dst, tcp, ip->head, length_of(ip) };
	return ip->next == PROTO_TCP && ip->hops > 1 && c->ip_len >= IP6_LEN + TCP_LEN;
}

INLINE bool read_candidate4(struct candidate *c, const struct ip4 *ip, void *end)
{
	const struct tcp *tcp = (void *)(ip + 1);

	if ((void *)(tcp + 1) > end)
		return false;
	bool plain = ip->version_len == 0x45 && !(ip->fragment & bpf_htons(0x3fff));
	u32 head = IP6_VERSION | bpf_htonl(ip->tos << 20);

	*c = (struct candidate){ mapped(ip->src), mapped(ip->dst), tcp, head, bpf_ntohs(ip->len) };
	return plain && ip->next == PROTO_TCP && ip->hops > 1 && c->ip_len >= IP4_LEN + TCP_LEN;
}

/* A function of its own, or the pipeline would need more stack than Linux 6.1 allows. */
OUTLINE int try_intercepting(struct xdp_md *ctx, struct cpu *cpu, void *ip, u64 len, u64 tags_len)
{
	struct frame f = { ctx, cpu, len, tags_len, ONCE(tables.pool) };
	struct candidate c;

	if (type_before(ip) == TYPE_IP4 && read_candidate4(&c, ip, end_of(ctx)))
		return intercept(&f, ip, false, c);
	if (type_before(ip) == TYPE_IP6 && read_candidate6(&c, ip, end_of(ctx)))
		return intercept(&f, ip, true, c);
	return finish(&f, OTHER, XDP_PASS);
}

/* The packet has at least the length of an IPv4 header. */
INLINE int outside_site(struct frame *f, struct eth *eth, void *ip)
{
	u16 type = type_before(ip);
	u32 ip_len = type == TYPE_IP6 ? length_of(ip) : bpf_ntohs(((struct ip4 *)ip)->len);

	/* A jumbo frame may go on in further buffers. */
	if (unlikely(ETH_LEN + f->tags_len + ip_len > f->len))
		f->len = bpf_xdp_get_buff_len(f->ctx);
	if (!tables.intercepting || !f->pool || !is_addressed(eth, f->ctx->ingress_ifindex))
		return finish(f, OTHER, XDP_PASS);
	return try_intercepting(f->ctx, f->cpu, ip, f->len, f->tags_len);
}
