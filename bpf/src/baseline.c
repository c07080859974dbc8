/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The same pipeline with its content in the kernel's hash map, for comparison. */
#include "tables.h"

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 1);
	__type(key, u64);
	__type(value, u32);
} content_hash SEC(".maps");

INLINE u32 content_lookup(u64 hash)
{
	u32 *node = bpf_map_lookup_elem(&content_hash, &hash);

	return node ? *node : 0;
}

INLINE struct lookup begin_lookup(u64 source, u64 hash) { return (struct lookup){}; }
INLINE u64 end_lookup(struct lookup l, u64 hash) { return content_lookup(hash); }

#include "pipeline.h"

SEC("xdp.frags")
int content_hashmap(struct xdp_md *ctx)
{
	return pipeline(ctx);
}
