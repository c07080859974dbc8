/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Headers as they are on the wire, in the widest words that x86 and arm64 load. */
#pragma once

#include "base.h"

#define TYPE_IP4 bpf_htons(0x0800)
#define TYPE_IP6 bpf_htons(0x86dd)
#define TYPE_VLAN bpf_htons(0x8100)
#define TYPE_QINQ bpf_htons(0x88a8)

enum { PROTO_ICMP4 = 1, PROTO_IP4 = 4, PROTO_TCP = 6, PROTO_UDP = 17, PROTO_IP6 = 41, PROTO_ICMP6 = 58 };
enum { MACS_LEN = 12, TAG_LEN = 4, ETH_LEN = 14, IP4_LEN = 20, IP6_LEN = 40, TCP_LEN = 20, UDP_LEN = 8, ICMP_LEN = 8 };
enum { TCP_FIN = 1, TCP_SYN = 2, TCP_RST = 4, TCP_ACK = 16 };
enum { DEFAULT_HOPS = 64 };
enum { SOURCE_HASH = 2, MIN_HASH = 256 }; /* as in internal/address */

#define IP6_VERSION bpf_htonl(6 << 28)
#define IP6_ECN bpf_htonl(3 << 20)
#define IP6_LABEL bpf_htonl(0xfffff)
enum { IP4_ECN = 3 };

/* Its size is padded, so offsets use ETH_LEN. */
struct eth {
	u64 macs_head;
	u32 macs_tail;
	u16 type;
};

struct addr {
	u64 high, low;
};

struct ip6 {
	u32 head; /* version, traffic class, flow label */
	u16 payload_len;
	u8 next, hops;
	struct addr src, dst;
};

struct ip4 {
	u8 version_len, tos;
	u16 len, id, fragment;
	u8 hops, next;
	u16 checksum;
	u32 src, dst;
};

struct tcp {
	u32 ports, seq, ack;
	u8 offset, flags;
	u16 window, checksum, urgent;
};

struct icmp {
	u8 type, code;
	u16 checksum;
	u32 mtu;
};

INLINE void *start_of(struct xdp_md *ctx) { return (void *)(long)ctx->data; }
INLINE void *end_of(struct xdp_md *ctx) { return (void *)(long)ctx->data_end; }

INLINE bool is_tag(u16 type) { return type == TYPE_VLAN || type == TYPE_QINQ; }

/* The type that comes just before a packet, after any VLAN tags. */
INLINE u16 type_before(const void *ip) { return ((const u16 *)ip)[-1]; }

/* Returns the length of a frame's VLAN tags, of which the pipeline reads two. */
INLINE u64 tags_in(const struct eth *eth, void *end)
{
	const void *second = (void *)eth + ETH_LEN + TAG_LEN;

	if (likely(!is_tag(eth->type)))
		return 0;
	return second <= end && is_tag(type_before(second)) ? 2 * TAG_LEN : TAG_LEN;
}

INLINE u32 length_of(const struct ip6 *ip) { return IP6_LEN + bpf_ntohs(ip->payload_len); }

/* Follows the change of one 16-bit word in an IPv4 header (RFC 1624). */
INLINE void adjust_checksum(struct ip4 *ip, u16 old_word, u16 new_word)
{
	u32 sum = (u16)~ip->checksum + (u16)~old_word + new_word;

	sum = (sum & 0xffff) + (sum >> 16);
	ip->checksum = ~(sum + (sum >> 16));
}

INLINE bool to_group(const struct eth *eth) { return eth->macs_head & 1; }
INLINE bool from_group(const struct eth *eth) { return eth->macs_head >> 48 & 1; }

INLINE struct addr mapped(u32 ip4) { return (struct addr){ 0, (u64)ip4 << 32 | 0xffff0000 }; }

/* The fields of a content address. */
#define NODE_FIELD 0xf0ff000000000000ULL

INLINE u32 node_of(u64 high) { return bpf_ntohs(high >> 48) >> 4; }
INLINE u32 class_of(u64 high) { return high >> 56 & 15; }
INLINE u32 mask_of(u64 low) { return bpf_ntohs(low); }
INLINE u64 hash_of(u64 low) { return bpf_be64_to_cpu(low) << 16 >> 16; }
INLINE u32 slice_of(struct addr a) { return class_of(a.high) << 12 | hash_of(a.low) >> 36; } /* with its class */
INLINE u64 with_node(u64 high, u32 node) { return (high & ~NODE_FIELD) | (u64)bpf_htons(node << 4) << 48; }
/* The address of a node's own host: hash 1 in its pool. */
INLINE struct addr host_in(u64 pool) { return (struct addr){ pool, 1ULL << 56 }; }
