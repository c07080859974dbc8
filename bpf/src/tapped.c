/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The pipeline with a copy of each frame before and after it. A switch runs this build
 * only during a capture, so its own program has no code for one. */
#include "content.h"
#include "pipeline.h"

enum { MAX_SNAP_LENGTH = 16384, BEFORE = -1 };

volatile const u32 snap_length = 0;

struct record {
	u64 time; /* CLOCK_MONOTONIC, in ns */
	u32 ifindex, length;
	s64 verdict; /* BEFORE, or the pipeline's */
	u8 bytes[MAX_SNAP_LENGTH];
};

/* A ring buffer reserves only constant sizes, so a record is put together here. */
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, struct record);
} tap_draft SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 24);
} tap_frames SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, u64);
} tap_lost SEC(".maps");

OUTLINE void tap(struct xdp_md *ctx, s64 verdict)
{
	struct record *record = only_value(&tap_draft);
	u64 *lost = only_value(&tap_lost);
	u64 length = bpf_xdp_get_buff_len(ctx);
	/* From 1 to MAX_SNAP_LENGTH, in a form that the verifier follows. */
	u64 kept = within((length < snap_length ? length : snap_length) - 1, MAX_SNAP_LENGTH) + 1;

	if (!record || !lost)
		return;
	record->time = bpf_ktime_get_ns();
	record->ifindex = ctx->ingress_ifindex;
	record->length = length;
	record->verdict = verdict;
	if (bpf_xdp_load_bytes(ctx, 0, record->bytes, kept) ||
	    bpf_ringbuf_output(&tap_frames, record, __builtin_offsetof(struct record, bytes) + kept, 0))
		++*lost;
}

/* It has the name of the switch's own program, which is how tools know a switch. */
SEC("xdp.frags")
int steer(struct xdp_md *ctx)
{
	tap(ctx, BEFORE);
	int verdict = pipeline(ctx);

	tap(ctx, verdict);
	return verdict;
}
