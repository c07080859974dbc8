/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The benchmarks' programs. The kernel's test run repeats one packet, which
 * would hide every cache miss, so these give each packet a key of its own. */
#include "packet.h"

enum { MAX_KEYS = 1 << 24 };

/* A key with this bit opens its flow again. */
enum { KEY_SYN_SHIFT = 31 };

/* A helper call costs as much as a lookup, so a frame may gain or lose a few tunnel
 * headers before the driver gives it its length back. */
enum { SLACK = 3 * IP6_LEN };

struct script {
	u64 frame[16];
	/* The bits of each address's second half that the key sets. */
	u64 src_bits, dst_bits;
	/* The destination is that of another key: the product, masked. So flows share contents. */
	u32 dst_factor, dst_keys;
	u64 fresh; /* all ones to make every packet a flow of its own */
	u32 key_mask; /* the length of the sequence, less 1 */
	u32 ifindex; /* where circulate and just_redirect send */
	u64 until; /* the monotonic nanosecond at which circulate stops */
} script;

/* Read in order, so the prefetcher hides it. */
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, MAX_KEYS / 2);
	__type(key, u32);
	__type(value, u32[2]);
} keys SEC(".maps");

struct progress {
	u64 sent, received, now;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, struct progress);
} progress SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PROG_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, u32);
} target SEC(".maps");

INLINE struct progress *this_progress(void)
{
	u32 zero = 0;

	return bpf_map_lookup_elem(&progress, &zero);
}

INLINE u64 spread(u32 key) { return bpf_cpu_to_be64((key + 1ULL) * 0x9e3779b97f4a7c15); }

/* What a frame consists of. It is a constant of each program, so that none pays for another's. */
struct shape {
	u32 tags_len, outer_len;
	bool four, with_syns;
};

INLINE u32 length_of_shape(struct shape s)
{
	return ETH_LEN + s.tags_len + s.outer_len + (s.four ? IP4_LEN : IP6_LEN) + TCP_LEN;
}

INLINE void write_ip6(u64 *to, const u64 *from, u32 flow, u64 serial)
{
	to[0] = from[0];
	to[1] = from[1];
	to[2] = from[2] ^ (spread(flow) & script.src_bits) ^ (serial & script.fresh);
	to[3] = from[3];
	to[4] = from[4] ^ (spread(flow * script.dst_factor & script.dst_keys) & script.dst_bits);
}

INLINE void write_ip4(u32 *to, const u32 *from, u32 flow)
{
	*(u64 *)to = *(const u64 *)from;
	to[2] = from[2];
	to[3] = from[3] ^ (spread(flow) >> 32 & script.src_bits);
	to[4] = from[4];
}

INLINE void write_tcp(u64 *to, const u64 *from, u64 is_syn)
{
	to[0] = from[0];
	to[1] = from[1] ^ is_syn * ((u64)(TCP_SYN | TCP_ACK) << 40);
	*(u32 *)&to[2] = *(const u32 *)&from[2];
}

/* Writes the next packet over whatever the last program left. */
INLINE bool next_packet(struct xdp_md *ctx, struct progress *p, u32 slack, struct shape shape)
{
	u32 len = length_of_shape(shape);
	u32 padding = end_of(ctx) - start_of(ctx) - len;

	/* A tunnel may lose its header, and so gets all the slack at once. */
	if (!p || (padding > slack && bpf_xdp_adjust_head(ctx, padding - (shape.outer_len ? slack : 0))))
		return false;
	void *to = start_of(ctx);
	u64 serial = p->sent++;
	u32 at = serial & script.key_mask;
	u32 pair = at / 2;
	u32 *keys_pair = bpf_map_lookup_elem(&keys, &pair);

	if (!keys_pair || to + len > end_of(ctx))
		return false;
	/* Field by field, as a program reads them: a load that spans two recent
	 * stores would stall, and a NIC causes no such stall. */
	const void *from = script.frame;
	u32 offset = ETH_LEN + shape.tags_len;
	u32 key = keys_pair[at % 2];
	u32 flow = shape.with_syns ? key << 1 >> 1 : key;

	((struct eth *)to)->macs_head = ((struct eth *)from)->macs_head;
	((struct eth *)to)->macs_tail = ((struct eth *)from)->macs_tail;
	if (shape.tags_len)
		*(u32 *)(to + MACS_LEN) = *(u32 *)(from + MACS_LEN);
	*(u16 *)(to + offset - 2) = type_before(from + offset);
	if (shape.outer_len) {
		write_ip6(to + offset, from + offset, flow, serial);
		offset += IP6_LEN;
	}
	if (shape.four)
		write_ip4(to + offset, from + offset, flow);
	else
		write_ip6(to + offset, from + offset, flow, serial);
	write_tcp(to + len - TCP_LEN, from + len - TCP_LEN, shape.with_syns ? key >> KEY_SYN_SHIFT : 0);
	return true;
}

#define DRIVER(name, ...) \
	SEC("xdp") \
	int name(struct xdp_md *ctx) \
	{ \
		if (next_packet(ctx, this_progress(), SLACK, (struct shape){ __VA_ARGS__ })) \
			bpf_tail_call(ctx, &target, 0); \
		return XDP_ABORTED; \
	}

DRIVER(drive)
DRIVER(drive_with_syns, .with_syns = true)
DRIVER(drive_tagged, .tags_len = TAG_LEN)
DRIVER(drive_tunnel, .outer_len = IP6_LEN)
DRIVER(drive_ip4, .four = true)

/* The headers of a captured packet, after its Ethernet header. */
struct captured {
	u64 type;
	u64 words[13];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1 << 16);
	__type(key, u32);
	__type(value, struct captured);
} capture SEC(".maps");

/* Replays the capture, round and round. Frames may gain a tunnel header or lose one. */
SEC("xdp")
int drive_capture(struct xdp_md *ctx)
{
	const struct captured *from;
	struct progress *p = this_progress();
	u32 len = ETH_LEN + sizeof(from->words);
	u32 padding = end_of(ctx) - start_of(ctx) - len;

	if (!p || (padding > SLACK && bpf_xdp_adjust_head(ctx, padding - IP6_LEN)))
		return XDP_ABORTED;
	u32 at = p->sent > script.key_mask ? 0 : p->sent;
	struct eth *eth = start_of(ctx);
	u64 *to = (void *)eth + ETH_LEN;

	p->sent = at + 1;
	from = bpf_map_lookup_elem(&capture, &at);
	if (!from || (void *)eth + len > end_of(ctx))
		return XDP_ABORTED;
	eth->macs_head = 0;
	eth->macs_tail = 0;
	eth->type = from->type;
	UNROLL
	for (u32 i = 0; i < sizeof(from->words) / sizeof(u64); i++)
		to[i] = from->words[i];
	bpf_tail_call(ctx, &target, 0);
	return XDP_ABORTED;
}

SEC("xdp")
int noop(struct xdp_md *ctx)
{
	return XDP_PASS;
}

/* Receiver and generator in one: it counts a frame, and sends its buffer round
 * again as a new packet. Nothing is allocated, and no queue can overflow. */
SEC("xdp")
int circulate(struct xdp_md *ctx)
{
	struct progress *p = this_progress();
	const struct ip6 *ip = start_of(ctx) + ETH_LEN;

	/* The kernel's own multicasts must not join in. */
	if (!p || (void *)(ip + 1) > end_of(ctx) || (u8)ip->dst.high == 0xff)
		return XDP_DROP;
	if (p->received++ % 64 == 0)
		p->now = bpf_ktime_get_ns();
	if (p->now >= script.until || !next_packet(ctx, p, 0, (struct shape){}))
		return XDP_DROP;
	return bpf_redirect(script.ifindex, 0);
}

/* As circulate, on a NIC's one port. Frames for another address than the script's source
 * go on to the host. */
SEC("xdp")
int bounce(struct xdp_md *ctx)
{
	struct progress *p = this_progress();
	const struct eth *eth = start_of(ctx);
	const struct eth *sent = (void *)script.frame;
	u64 sender = sent->macs_head >> 48 | (u64)sent->macs_tail << 16;

	if (!p || (void *)eth + ETH_LEN > end_of(ctx) || eth->macs_head << 16 != sender << 16)
		return XDP_PASS;
	if (p->received++ % 64 == 0)
		p->now = bpf_ktime_get_ns();
	if (p->now >= script.until || !next_packet(ctx, p, 0, (struct shape){}))
		return XDP_DROP;
	return XDP_TX;
}

SEC("xdp")
int just_redirect(struct xdp_md *ctx)
{
	return bpf_redirect(script.ifindex, 0);
}

/* The least that any tunnel costs: room for a header, and of that only what circulate reads. */
SEC("xdp")
int just_tunnel(struct xdp_md *ctx)
{
	if (bpf_xdp_adjust_head(ctx, -IP6_LEN))
		return XDP_DROP;
	struct ip6 *outer = start_of(ctx) + ETH_LEN;

	if ((void *)(outer + 1) > end_of(ctx))
		return XDP_DROP;
	outer->dst.high = 0;
	return bpf_redirect(script.ifindex, 0);
}
