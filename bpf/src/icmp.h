/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Turns a packet that is too big for its tunnel or link into an ICMP error for its sender. */
#pragma once

#include "hops.h"

enum { ICMP6_TOO_BIG = 2, ICMP4_UNREACHABLE = 3, ICMP4_NEEDS_FRAGMENTS = 4 };

/* An error is its headers, and then the start of the packet. */
enum { HEADERS6 = IP6_LEN + ICMP_LEN, QUOTE6 = 104, HEADERS4 = IP4_LEN + ICMP_LEN, QUOTE4 = 40 };

/* The rate limits of RFC 4443: the nanoseconds between errors, and the largest burst.
 * Each source has one, so that a flood leaves answers for the others. */
enum { SOURCE_INTERVAL = 10000000, SOURCE_BURST = 50, TOTAL_INTERVAL = 500000, TOTAL_BURST = 200 };

/* A token bucket, kept as the time at which it is full again. CPUs that race here let
 * a few more errors through. */
INLINE bool take_token(u64 *due, u64 now, u64 interval, u64 burst)
{
	u64 next = ONCE(*due);

	if (next < now)
		next = now;
	if (next - now >= interval * burst)
		return false;
	ONCE(*due) = next + interval;
	return true;
}

INLINE bool may_answer(struct addr source)
{
	u64 mixed = fold(source.high * tables.flow_seed[0] + fold(source.low, 32), 32) * tables.flow_seed[1];
	u64 *due = &derived.source_errors_due[within(bucket_of(mixed, ERROR_SOURCES), ERROR_SOURCES)];
	u64 now = bpf_ktime_get_ns();

	if (!limit_errors)
		return true;
	return take_token(due, now, SOURCE_INTERVAL, SOURCE_BURST) &&
	       take_token(&derived.errors_due, now, TOTAL_INTERVAL, TOTAL_BURST);
}

INLINE u16 checksum(void *data, u32 len, u32 seed)
{
	u32 sum = bpf_csum_diff(NULL, 0, data, len, seed);

	sum = (sum & 0xffff) + (sum >> 16);
	return ~(sum + (sum >> 16));
}

/* These two write an error's headers before its quote, and say whether it may be sent. */
INLINE bool write_too_big6(struct ip6 *ip, u32 mtu)
{
	struct icmp *icmp = (void *)(ip + 1);
	struct ip6 *quoted = (void *)(icmp + 1);
	struct icmp *cause = (void *)(quoted + 1);

	/* RFC 4443: no error about an error, or to a multicast source. */
	if ((u8)quoted->src.high == 0xff || (quoted->next == PROTO_ICMP6 && cause->type < 128))
		return false;
	if (!may_answer(quoted->src))
		return false;
	*ip = (struct ip6){
		IP6_VERSION, bpf_htons(ICMP_LEN + QUOTE6), PROTO_ICMP6, DEFAULT_HOPS, host_in(tables.pool), quoted->src,
	};
	*icmp = (struct icmp){ ICMP6_TOO_BIG, 0, 0, bpf_htonl(mtu) };
	/* The addresses lie just before the message, and start its pseudo-header. */
	icmp->checksum = checksum(&ip->src, 2 * sizeof(struct addr) + ICMP_LEN + QUOTE6,
				  bpf_htons(ICMP_LEN + QUOTE6 + PROTO_ICMP6));
	return true;
}

INLINE bool write_too_big4(struct ip4 *ip, u32 mtu)
{
	struct icmp *icmp = (void *)(ip + 1);
	struct ip4 *quoted = (void *)(icmp + 1);

	/* RFC 1812: none to a multicast or broadcast source. */
	if ((u8)quoted->src >= 224 || !may_answer(mapped(quoted->src)))
		return false;
	/* A switch has no IPv4 address of its own, so it answers as the server. */
	*ip = (struct ip4){
		.version_len = 0x45, .len = bpf_htons(HEADERS4 + QUOTE4),
		.hops = DEFAULT_HOPS, .next = PROTO_ICMP4, .src = quoted->dst, .dst = quoted->src,
	};
	ip->checksum = checksum(ip, IP4_LEN, 0);
	*icmp = (struct icmp){ ICMP4_UNREACHABLE, ICMP4_NEEDS_FRAGMENTS, 0, bpf_htonl(mtu) };
	icmp->checksum = checksum(icmp, ICMP_LEN + QUOTE4, 0);
	return true;
}

/* Makes room for new headers before the first `quote` bytes of a packet, and addresses
 * the frame to its sender. Returns the room, or NULL. */
INLINE void *make_room_for_answer(struct xdp_md *ctx, u64 tags_len, u64 outer_len, u16 type, int headers, int quote)
{
	struct eth *eth = start_of(ctx);

	if ((void *)eth + ETH_LEN > end_of(ctx) || from_group(eth))
		return NULL;
	struct hop back = link_of(ctx, tags_len, true);
	int growth = ETH_LEN + tags_len + outer_len + quote - bpf_xdp_get_buff_len(ctx);

	if (bpf_xdp_adjust_tail(ctx, growth))
		return NULL;
	return reframe(ctx, &back, headers - tags_len - outer_len, type, headers + quote);
}

/* Answers the packet that comes after a frame's tags and `outer_len` bytes of tunnel. */
OUTLINE int answer_too_big(struct xdp_md *ctx, u64 tags_len, u64 outer_len, u16 type, u32 mtu)
{
	void *ip;

	if (type == TYPE_IP6) {
		ip = make_room_for_answer(ctx, tags_len, outer_len, TYPE_IP6, HEADERS6, QUOTE6);
		return ip && write_too_big6(ip, mtu) ? XDP_TX : XDP_DROP;
	}
	ip = make_room_for_answer(ctx, tags_len, outer_len, TYPE_IP4, HEADERS4, QUOTE4);
	return ip && write_too_big4(ip, mtu) ? XDP_TX : XDP_DROP;
}
