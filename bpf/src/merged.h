/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The last step for frames that GRO may have merged; see struct handover. It runs at
 * tc ingress, where the kernel keeps track of the segments and splits them again. */
#pragma once

#include <linux/pkt_cls.h>

#include "forward.h"

enum { FAMILY_INET6 = 10 };

INLINE int note_and(struct __sk_buff *skb, enum counter c, int verdict)
{
	struct cpu *cpu = only_value(&counters);

	if (cpu)
		count(cpu, c, skb->len);
	return verdict;
}

/* Returns the IP length of a packet, or of the largest that a merged one stands for. A
 * merged one is TCP, perhaps in a tunnel. */
INLINE u32 segment_length(struct __sk_buff *skb)
{
	u32 headers = IP4_LEN;
	u8 next = 0;
	u8 offset = 0;

	if (!skb->gso_size)
		return skb->len - ETH_LEN;
	if (skb->protocol == TYPE_IP6) {
		bpf_skb_load_bytes(skb, ETH_LEN + __builtin_offsetof(struct ip6, next), &next, 1);
		headers = IP6_LEN + (next == PROTO_IP6 ? IP6_LEN : next == PROTO_IP4 ? IP4_LEN : 0);
	}
	bpf_skb_load_bytes(skb, ETH_LEN + headers + __builtin_offsetof(struct tcp, offset), &offset, 1);
	return headers + offset / 16 * 4 + skb->gso_size;
}

/* Puts a message in the place of a frame's packet, and addresses it to the sender. The
 * kernel may still mean to fill in the packet's checksum, which would spoil the message.
 * It forgets that once the headers are removed, so the message goes behind them. */
INLINE bool replace_with_answer(struct __sk_buff *skb, const void *message, u32 len)
{
	enum { ALL_HEADERS = 256 };
	u8 macs[MACS_LEN];

	if (bpf_skb_load_bytes(skb, 0, macs, sizeof(macs)) || macs[6] & 1)
		return false;
	return !bpf_skb_change_tail(skb, ETH_LEN + ALL_HEADERS + len, 0) &&
	       !bpf_skb_adjust_room(skb, -ALL_HEADERS, BPF_ADJ_ROOM_MAC, 0) &&
	       !bpf_skb_store_bytes(skb, ETH_LEN, message, len, BPF_F_RECOMPUTE_CSUM) &&
	       !bpf_skb_store_bytes(skb, 0, macs + 6, 6, 0) && !bpf_skb_store_bytes(skb, 6, macs, 6, 0);
}

/* As answer_too_big in icmp.h. */
INLINE int refuse(struct __sk_buff *skb, u32 mtu)
{
	u64 words[(HEADERS6 + QUOTE6) / sizeof(u64)] = {};
	void *message = words;
	bool answered;

	if (skb->protocol == TYPE_IP6)
		answered = !bpf_skb_load_bytes(skb, ETH_LEN, message + HEADERS6, QUOTE6) &&
			   write_too_big6(message, mtu) && replace_with_answer(skb, message, HEADERS6 + QUOTE6);
	else
		answered = !bpf_skb_load_bytes(skb, ETH_LEN, message + HEADERS4, QUOTE4) &&
			   write_too_big4(message, mtu) && replace_with_answer(skb, message, HEADERS4 + QUOTE4);
	return answered ? bpf_redirect(skb->ifindex, 0) : TC_ACT_SHOT;
}

INLINE bool add_outer(struct __sk_buff *skb, struct ip6 outer)
{
	u16 type = TYPE_IP6;
	u64 flags = BPF_F_ADJ_ROOM_FIXED_GSO | BPF_F_ADJ_ROOM_ENCAP_L3_IPV6;

	if (bpf_skb_adjust_room(skb, IP6_LEN, BPF_ADJ_ROOM_MAC, flags))
		return note_and(skb, NO_ROUTE, false);
	return !bpf_skb_store_bytes(skb, ETH_LEN, &outer, sizeof(outer), BPF_F_RECOMPUTE_CSUM) &&
	       !bpf_skb_store_bytes(skb, ETH_LEN - sizeof(type), &type, sizeof(type), 0);
}

INLINE bool remove_outer(struct __sk_buff *skb)
{
	struct ip6 outer;
	struct ip4 inner;
	u16 type = TYPE_IP4;

	if (bpf_skb_load_bytes(skb, ETH_LEN, &outer, sizeof(outer)))
		return false;
	if (outer.next == PROTO_IP6)
		return !bpf_skb_adjust_room(skb, -IP6_LEN, BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_FIXED_GSO);
	/* Before Linux 6.3 only change_proto can make an IPv4 packet of an IPv6 one. It
	 * takes 20 bytes, so the inner header goes first and comes back in the rest. */
	return !bpf_skb_load_bytes(skb, ETH_LEN + IP6_LEN, &inner, sizeof(inner)) &&
	       !bpf_skb_adjust_room(skb, -IP4_LEN, BPF_ADJ_ROOM_NET, BPF_F_ADJ_ROOM_FIXED_GSO) &&
	       !bpf_skb_change_proto(skb, TYPE_IP4, 0) &&
	       !bpf_skb_store_bytes(skb, ETH_LEN, &inner, sizeof(inner), BPF_F_RECOMPUTE_CSUM) &&
	       !bpf_skb_store_bytes(skb, ETH_LEN - sizeof(type), &type, sizeof(type), 0);
}

/* A plain redirect marks the frame, so that generic XDP at the far end of a veth
 * would never see it. One by way of the neighbour does not. */
INLINE int redirect(u32 ifindex, u32 hop)
{
	struct bpf_redir_neigh next = { .nh_family = FAMILY_INET6 };
	struct addr neighbour = derived.neighbours[within(hop, HOPS)];

	if (!neighbour.high)
		return bpf_redirect(ifindex, 0);
	__builtin_memcpy(next.ipv6_nh, &neighbour, sizeof(neighbour));
	return bpf_redirect_neigh(ifindex, &next, sizeof(next), 0);
}

INLINE int take_over(struct __sk_buff *skb)
{
	struct handover *h = only_value(&handover);

	if (!h || h->step == NO_STEP)
		return TC_ACT_UNSPEC;
	enum step step = h->step;

	h->step = NO_STEP;
	if (h->digest != digest_of((void *)(long)skb->data, (void *)(long)skb->data_end, skb->len))
		return TC_ACT_UNSPEC;
	if (step == STEP_DECAPSULATE && !remove_outer(skb))
		return TC_ACT_SHOT;
	const struct hop *hop = &derived.hops[within(h->hop, HOPS)];
	u32 mtu = step == STEP_ENCAPSULATE ? tunnel_mtu() : hop->mtu;

	if (segment_length(skb) > mtu) {
		note_and(skb, TOO_BIG, 0);
		return refuse(skb, mtu);
	}
	if (step == STEP_ENCAPSULATE && !add_outer(skb, h->outer))
		return TC_ACT_SHOT;
	if (h->hop >= HOPS)
		return note_and(skb, NO_ROUTE, TC_ACT_UNSPEC);
	/* Next hops have no tags in generic mode. */
	if (bpf_skb_store_bytes(skb, 0, hop, MACS_LEN, 0))
		return TC_ACT_SHOT;
	return redirect(hop->ifindex, h->hop);
}
