/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The packets that nearly all traffic consists of: replies, and TCP on a steady entry or
 * on a content that is changing alone, with a next hop and room for a tunnel. Any other
 * leaves here unchanged and uncounted, for pipeline.h, which would treat these just the same. */
#pragma once

#include "choose.h"
#include "forward.h"

enum { NO_SHORTCUT = -1 };

/* Whether a packet needs nothing but a node and a next hop. Beside TCP, that holds for
 * the protocols that the pipeline does not look into. A small one fits everywhere. */
INLINE bool is_plain(struct xdp_md *ctx, const struct eth *eth, const struct ip6 *ip, u64 len, u64 tags_len)
{
	u64 ifindex = ctx->ingress_ifindex, payload_len = bpf_ntohs(ip->payload_len);
	const struct port *port = port_of(ifindex);

	if (addressee(eth, ifindex) != ONCE(port->addresses[0]) || (tags_len && is_vlan_refused(eth, ifindex)))
		return false;
	if (payload_len - TCP_LEN > len - (ETH_LEN + tags_len + IP6_LEN + TCP_LEN) || ip->hops <= 1)
		return false;
	return likely(len <= SMALL) ||
	       (!port->merges && length_of(ip) <= tunnel_mtu() && length_of(ip) <= derived.least_mtu);
}

/* Whether a table's word names a node that takes its packets, with no failover and no change. */
INLINE bool is_settled(u64 word) { return word - 1 < NODE_MASK && ONCE(tables.nodes[within(word, NODES)]) < CHANGING; }

/* The word of the first stage after the content table that has one, and that stage. */
struct fallback {
	u64 word, stage;
};

INLINE struct fallback fallback_of(const struct ip6 *ip)
{
	if (unlikely(ip->dst.high & NODE_FIELD))
		return (struct fallback){ node_of(ip->dst.high), POOL };
	u64 color = color_word(ip->dst);

	return color ? (struct fallback){ color, COLOR } : (struct fallback){ partition_word(ip->dst), PARTITION };
}

/* A node and its route. The functions that choose return one, and count the packet. Or
 * they return no route, and have changed nothing. */
struct choice {
	u64 node;
	u32 route;
};

#define NO_CHOICE ((struct choice){})

/* In the place of the node, where choose_steady has made no choice. */
enum { MAY_BE_PINNED = NODES };

INLINE struct choice choice_of(u64 node) { return (struct choice){ node, route_to(node) }; }

/* Neither a branch nor the address of a store may depend on the content table here: hot and
 * cold contents come in no order, and either would hold up all that follows until the line
 * has come. So the packet counts in two counters, with 0 in one of them. */
INLINE struct choice choose_steady(struct cpu *cpu, const struct ip6 *ip, u64 len, u64 hash, struct lookup lookup)
{
	struct fallback other = fallback_of(ip);
	u64 entry = end_lookup(lookup, hash), absent = is_below(entry, 1), node = entry + other.word * absent;

	if (unlikely(node >= NODES))
		return (struct choice){ node & CHANGING ? MAY_BE_PINNED : 0, 0 };
	u32 word = ONCE(tables.nodes[node]), route = ONCE(derived.routes[node]);

	/* A miss counts as changing. A steady failover reads no pin. */
	if (unlikely(word >= CHANGING || !route))
		return (struct choice){ !node || word & CHANGING ? MAY_BE_PINNED : 0, 0 };
	/* User space sets the bit before it writes an entry, so it is read again after the table. */
	if (lookup.bucket && may_be_moving(hash))
		return NO_CHOICE;
	cpu->counts[CONTENT].packets += absent ^ 1;
	cpu->counts[CONTENT].bytes += len - absent * len;
	cpu->counts[other.stage].packets += absent;
	cpu->counts[other.stage].bytes += absent * len;
	if (unlikely(ip->next != PROTO_TCP))
		count(cpu, UNPINNED, len);
	return (struct choice){ node, route };
}

/* A connection without a pin began before the change, and stays on the node from before. */
INLINE struct choice choose_unpinned(struct cpu *cpu, const struct ip6 *ip, u64 len, u64 hash)
{
	struct move move = recent_move(hash);
	struct fallback other = fallback_of(ip);
	struct changes *c = only_value(&changes);
	u64 now = move.now ?: other.word;
	struct choice before = choice_of(move.before ?: other.word);

	if (!c || !move.changing || !is_settled(before.node) || !is_settled(now) || !before.route)
		return NO_CHOICE;
	if (before.node == now) {
		count(cpu, move.now ? CONTENT : other.stage, len);
		return before;
	}
	if (!is_alive(before.node))
		return NO_CHOICE;
	need(c, CONTENT_CELLS + within(hash, 1 << 16));
	count(cpu, PINNED, len);
	return before;
}

/* For a packet that takes a pin or changes its own. */
INLINE struct choice choose_and_pin(struct cpu *cpu, u64 flow, u64 state, u64 len, u64 hash)
{
	struct move move = recent_move(hash);
	struct changes *c = only_value(&changes);

	if (!move.changing)
		move = stored_move(hash);
	struct choice now = choice_of(move.now);

	if (!c || !move.changing || !is_settled(now.node) || !now.route)
		return NO_CHOICE;
	struct pin pin = find_pin(flow);

	if (pin.slot) {
		struct choice kept = choice_of(node_of_pin(pin));

		if (!kept.route)
			return NO_CHOICE;
		if (follow_pin(pin, flow, state, 0)) {
			if (kept.node != now.node)
				need(c, CONTENT_CELLS + within(hash, 1 << 16));
			count(cpu, PINNED, len);
			return kept;
		}
	}
	if (state != OPENING || !set_pin(pin, flow, OPENING, 0, now.node))
		return NO_CHOICE;
	count(cpu, CONTENT, len);
	return now;
}

INLINE struct choice choose_changing(struct cpu *cpu, const struct ip6 *ip, u64 len, u64 hash)
{
	const struct tcp *tcp = (void *)(ip + 1);

	if (count_stages || ip->next != PROTO_TCP)
		return NO_CHOICE;
	u64 flow = flow_hash(ip->src, ip->dst, tcp->ports, PROTO_TCP);

	/* A flow without a pin needs both buckets, and so waits for them together. */
	prefetch(pin_bucket(flow, 0));
	prefetch(pin_bucket(flow, 1));
	if (likely(!(tcp->flags & (TCP_FIN | TCP_SYN | TCP_RST)))) {
		u64 pin = read_pin(flow);

		if (!pin)
			return old_pin_buckets ? NO_CHOICE : choose_unpinned(cpu, ip, len, hash);
		struct choice kept = choice_of(if_fresh(pin, OPEN, 0));

		if (likely(kept.route)) {
			count(cpu, PINNED, len);
			return kept;
		}
	}
	return choose_and_pin(cpu, flow, state_of(tcp->flags), len, hash);
}

INLINE struct choice choose_plain(struct cpu *cpu, const struct ip6 *ip, u64 len, u64 hash)
{
	u64 source = ONCE(derived.content_source);
	struct choice choice = { MAY_BE_PINNED, 0 };

	if (unlikely(!is_marked_used(hash)))
		return NO_CHOICE;
	if (likely(!may_be_moving(hash))) {
		/* A copy for each source, so that none keeps registers for another. */
		if (likely(source & IN_FRONT))
			choice = choose_steady(cpu, ip, len, hash, begin_lookup(source, hash));
		else if (source & IN_TABLE)
			choice = choose_steady(cpu, ip, len, hash, begin_lookup(IN_TABLE, hash));
		else
			choice = choose_steady(cpu, ip, len, hash, begin_lookup(0, hash));
	}
	return likely(choice.route) || choice.node != MAY_BE_PINNED ? choice : choose_changing(cpu, ip, len, hash);
}

/* The kinds of tunnel that send_plain knows. */
enum wrapping { BARE, FROM_HOST, FROM_SOURCE };

INLINE int send_plain(struct xdp_md *ctx, struct cpu *cpu, struct ip6 *ip, u64 tags_len, struct choice to,
		      enum wrapping how)
{
	u64 high = with_node(ip->dst.high, to.node);
	const struct hop *hop = hop_of(to.route, ip);
	struct ip6 *outer;

	hop_and_mark(ip);
	if (how == BARE)
		outer = reframe(ctx, hop, -tags_len, TYPE_IP6, IP6_LEN);
	else
		outer = reframe(ctx, hop, IP6_LEN - tags_len, TYPE_IP6, 2 * IP6_LEN);
	if (unlikely(!outer)) {
		count(cpu, NO_ROUTE, end_of(ctx) - start_of(ctx));
		return XDP_DROP;
	}
	if (how != BARE) {
		ip = outer + 1;
		struct addr from = how == FROM_HOST ? host_in(tables.pool) : in_pool(ip->src, tables.pool);

		write_outer(outer, ip->head, length_of(ip), PROTO_IP6, from, (struct addr){ high, ip->dst.low });
	}
	return transmit(ctx, hop);
}

INLINE int steer_plain(struct xdp_md *ctx, struct cpu *cpu, struct eth *eth, u64 tags_len)
{
	struct ip6 *ip = (void *)eth + ETH_LEN + tags_len;
	void *end = end_of(ctx);
	u64 len = end - (void *)eth;

	if (unlikely((void *)(ip + 1) + TCP_LEN > end || type_before(ip) != TYPE_IP6))
		return NO_SHORTCUT;
	if (unlikely(!in_site(ip->dst.high, tables.pool) || !tables.pool)) {
		/* Most of a host's traffic may end here. */
		if (tags_len || tables.intercepting || ETH_LEN + length_of(ip) > len)
			return NO_SHORTCUT;
		count(cpu, OTHER, len);
		return XDP_PASS;
	}
	if (unlikely((ip->next != PROTO_TCP && ip->next <= PROTO_ICMP6) || !is_plain(ctx, eth, ip, len, tags_len)))
		return NO_SHORTCUT;
	u64 hash = hash_of(ip->dst.low);
	struct choice to;

	if (unlikely(hash == SOURCE_HASH)) {
		to = choice_of(node_of(ip->dst.high));
		if (unlikely(!to.route))
			return NO_SHORTCUT;
		count(cpu, POOL, len);
		if (is_bare_reply(tables.pool, ip))
			return send_plain(ctx, cpu, ip, tags_len, to, BARE);
		return send_plain(ctx, cpu, ip, tags_len, to, FROM_SOURCE);
	}
	to = choose_plain(cpu, ip, len, hash);
	if (unlikely(!to.route))
		return NO_SHORTCUT;
	u64 high = with_node(ip->dst.high, to.node);

	if (unlikely(high == ip->dst.high || !((high ^ tables.pool) & NODE_FIELD)))
		return send_plain(ctx, cpu, ip, tags_len, to, BARE);
	return send_plain(ctx, cpu, ip, tags_len, to, FROM_HOST);
}

INLINE int shortcut(struct xdp_md *ctx)
{
	struct cpu *cpu = only_value(&counters);
	struct eth *eth = start_of(ctx);
	void *end = end_of(ctx);

	if (unlikely(!cpu || (void *)eth + ETH_LEN > end))
		return NO_SHORTCUT;
	/* A copy for untagged frames, in which every offset is a constant. */
	if (likely(eth->type == TYPE_IP6))
		return steer_plain(ctx, cpu, eth, 0);
	return is_tag(eth->type) ? steer_plain(ctx, cpu, eth, tags_in(eth, end)) : NO_SHORTCUT;
}
