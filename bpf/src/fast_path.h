/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The fast path takes the packets that nearly all traffic consists of: replies, and the
 * requests that fast_choose.h can decide, if they have a next hop and room for a tunnel.
 * Any other packet leaves here unchanged and uncounted, and starts again on the full path
 * of pipeline.h. That path would treat these packets just the same, only more slowly.
 *
 * The compiler lays BPF code out in the order of the source, whatever `likely` says. So the
 * common case is written first, where it costs no jump. */
#pragma once

#include "fast_choose.h"
#include "forward.h"

enum { TAKE_FULL_PATH = -1 };

/* Whether a packet needs nothing but a node and a next hop. Beside TCP, that holds for
 * the protocols that the pipeline does not look into. */
INLINE bool is_plain(struct xdp_md *ctx, const struct eth *eth, const struct ip6 *ip, u64 len, u64 tags_len)
{
	u64 ifindex = ctx->ingress_ifindex;
	u64 payload_len = bpf_ntohs(ip->payload_len);
	const struct port *port = port_of(ifindex);

	if (ip->next != PROTO_TCP && ip->next <= PROTO_ICMP6)
		return false;
	if (addressee(eth, ifindex) != ONCE(port->addresses[0]) || (tags_len && is_vlan_refused(eth, ifindex)))
		return false;
	/* A payload shorter than a TCP header wraps round, and so fails this too. */
	if (payload_len - TCP_LEN > len - (ETH_LEN + tags_len + IP6_LEN + TCP_LEN) || ip->hops <= 1)
		return false;
	/* The limit is 0 without a site. */
	return len - tags_len <= ONCE(port->largest_plain);
}

/* The source address of a packet's tunnel. */
enum tunnel { NO_TUNNEL, FROM_HOST, FROM_SOURCE };

INLINE int send_by_hop(struct xdp_md *ctx, struct cpu *cpu, const struct hop *hop, u64 hop_tags_len, u64 tags_len,
		       u64 dst_high, enum tunnel tunnel)
{
	u64 outer_len = tunnel == NO_TUNNEL ? 0 : IP6_LEN;
	s64 growth = outer_len - tags_len;
	struct ip6 *outer = reframe_with_tags(ctx, hop, hop_tags_len, growth, TYPE_IP6, outer_len + IP6_LEN);

	if (likely(outer)) {
		if (tunnel != NO_TUNNEL) {
			struct ip6 *ip = outer + 1;
			struct addr from = tunnel == FROM_HOST ? host_in(tables.pool) : in_pool(ip->src, tables.pool);
			struct addr to = { dst_high, ip->dst.low };

			write_outer(outer, ip->head, length_of(ip), PROTO_IP6, from, to);
		}
		return transmit(ctx, hop);
	}
	count(cpu, NO_ROUTE, end_of(ctx) - start_of(ctx));
	return XDP_DROP;
}

INLINE int send_plain(struct xdp_md *ctx, struct cpu *cpu, struct ip6 *ip, u64 tags_len, u32 route,
		      u64 dst_high, enum tunnel tunnel)
{
	const struct hop *hop = hop_of(route, ip);
	u64 hop_tags_len = hop->tags_len;

	hop_and_mark(ip);
	/* A copy for next hops without tags, in which every offset is a constant. */
	if (likely(!hop_tags_len))
		return send_by_hop(ctx, cpu, hop, 0, tags_len, dst_high, tunnel);
	return send_by_hop(ctx, cpu, hop, hop_tags_len, tags_len, dst_high, tunnel);
}

INLINE int steer_request(struct xdp_md *ctx, struct cpu *cpu, struct ip6 *ip, u64 len, u64 tags_len)
{
	struct choice to = choose_fast(cpu, ip, len, hash_of(ip->dst.low));

	if (unlikely(!to.route))
		return TAKE_FULL_PATH;
	u64 dst_high = with_node(ip->dst.high, to.node);

	barrier_var(dst_high); /* or the compiler computes it twice */
	/* The opposite of is_bare. */
	if (likely(dst_high != ip->dst.high && (dst_high ^ tables.pool) & NODE_FIELD))
		return send_plain(ctx, cpu, ip, tags_len, to.route, dst_high, FROM_HOST);
	return send_plain(ctx, cpu, ip, tags_len, to.route, dst_high, NO_TUNNEL);
}

INLINE int steer_reply(struct xdp_md *ctx, struct cpu *cpu, struct ip6 *ip, u64 len, u64 tags_len)
{
	struct choice to = counted_choice(cpu, node_of(ip->dst.high), POOL, len);

	if (unlikely(!to.route))
		return TAKE_FULL_PATH;
	if (is_bare_reply(tables.pool, ip))
		return send_plain(ctx, cpu, ip, tags_len, to.route, ip->dst.high, NO_TUNNEL);
	return send_plain(ctx, cpu, ip, tags_len, to.route, ip->dst.high, FROM_SOURCE);
}

INLINE int steer_plain(struct xdp_md *ctx, struct cpu *cpu, struct eth *eth, u64 tags_len)
{
	struct ip6 *ip = (void *)eth + ETH_LEN + tags_len;
	void *end = end_of(ctx);
	u64 len = end - (void *)eth;

	if (unlikely((void *)(ip + 1) + TCP_LEN > end || type_before(ip) != TYPE_IP6))
		return TAKE_FULL_PATH;
	if (!in_site(ip->dst.high, tables.pool)) {
		/* Most of a host's traffic may end here. */
		if (tags_len || tables.intercepting || ETH_LEN + length_of(ip) > len)
			return TAKE_FULL_PATH;
		count(cpu, OTHER, len);
		return XDP_PASS;
	}
	if (unlikely(!is_plain(ctx, eth, ip, len, tags_len)))
		return TAKE_FULL_PATH;
	if (likely(hash_of(ip->dst.low) != SOURCE_HASH))
		return steer_request(ctx, cpu, ip, len, tags_len);
	return steer_reply(ctx, cpu, ip, len, tags_len);
}

/* Returns an XDP verdict, or TAKE_FULL_PATH. */
INLINE int fast_path(struct xdp_md *ctx)
{
	struct cpu *cpu = only_value(&counters);
	struct eth *eth = start_of(ctx);
	void *end = end_of(ctx);

	if (unlikely(!cpu || (void *)eth + ETH_LEN > end))
		return TAKE_FULL_PATH;
	/* A copy for untagged frames, in which every offset is a constant. */
	if (likely(eth->type == TYPE_IP6))
		return steer_plain(ctx, cpu, eth, 0);
	if (is_tag(eth->type))
		return steer_plain(ctx, cpu, eth, tags_in(eth, end));
	return TAKE_FULL_PATH;
}
