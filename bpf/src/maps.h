/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Everything that user space shares with the program. Pinned maps outlive a
 * release, so a change here needs a new layout version in internal/dataplane/xdp. */
#pragma once

#include "packet.h"

enum { NODES = 4096, NODE_MASK = NODES - 1, CLASSES = 16, SLICE_BITS = 12, SLOTS = 8, PREFIXES = 4096 };

enum { LOOK_FURTHER = NODES }; /* in the place of a node */

/* As steer.Counter. */
enum counter {
	OTHER, ARRIVAL, TRANSIT, PINNED, CONTENT, POOL, COLOR, PARTITION, MISS, INTERCEPT,
	VLAN, MALFORMED, REFUSED, HOP_LIMIT, FAILOVER, UNPINNED, PIN_FULL, TOO_BIG, NO_ROUTE,
	COUNTERS,
};

/* A word of tables.nodes has these flags, and its failover node from bit 16. The bits
 * below them are the next hop that a program of 0.2.0 or 0.1.0 reads. */
enum { NODE_KNOWN = 1 << 13, NODE_ALIVE = 1 << 14 };

/* In a word of tables.color, tables.partition or tables.nodes: the node that it
 * chooses, or fails over to, is changing. */
enum { CHANGING_SHIFT = 15, CHANGING = 1 << CHANGING_SHIFT };

/* The small tables are global data, which the program reads with no lookup.
 * User space expands the ternary and prefix rules into flat arrays. */
struct tables {
	u64 pool; /* the first half of this node's host address; 0 without a site */
	u64 content_seed;
	u64 flow_seed[5];
	u32 mtu;
	u16 has_content; /* read only by programs of layout 1 */
	u16 intercepting;
	u64 dscp[CLASSES]; /* bits of ip6.head to set, and above them bits to clear */
	u32 nodes[NODES];
	u64 pin_filter_version; /* see pin_index.h; in older programs a next hop that is never used */
	u64 old_hops[4 * NODES - 1]; /* read only by the programs of 0.2.0 and 0.1.0 */
	u16 color[1 << 16];
	u16 partition[CLASSES << SLICE_BITS];
} tables;

volatile const u32 content_buckets = 1, move_buckets = 1;
volatile const u32 pin_buckets = 2; /* even */
volatile const u32 old_pin_buckets = 0; /* 0 unless the pins were resized */
volatile const u32 tick_shift = 12; /* jiffies to ticks of 16 s or a little more */
volatile const u32 reports_per_jiffy = 4;
volatile const u32 limit_errors = 1; /* 0 where a test has stopped the clock */

/* One cache line. An entry is one word, so a store changes it atomically. */
struct bucket {
	u64 slots[SLOTS];
};

struct buckets {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, struct bucket);
} content SEC(".maps"), moves SEC(".maps"), pins SEC(".maps"), old_pins SEC(".maps");

#define SINGLETON(name) \
	struct { \
		__uint(type, BPF_MAP_TYPE_ARRAY); \
		__uint(map_flags, BPF_F_MMAPABLE); \
		__uint(max_entries, 1); \
		__type(key, u32); \
		__type(value, struct name); \
	} name SEC(".maps")

/* A cell is what one lookup reads, and what changes as a whole: a color tag, a
 * slice of a class, a content, or a node's failover. These are the first of each
 * kind. Contents share cells by the end of their hash. Node 0 has no failover, so
 * its cell stands for the connections that a program of layout 1 has pinned. */
enum {
	COLOR_CELLS = 0, PARTITION_CELLS = 1 << 16, CONTENT_CELLS = 2 << 16, FAILOVER_CELLS = 3 << 16,
	UPGRADE_CELL = FAILOVER_CELLS, CELLS = FAILOVER_CELLS + NODES,
};

struct changes {
	u16 before[CELLS]; /* of a changing cell; a content's is in `moves` */
	u8 needed[CELLS]; /* set by a packet that needs the change to go on, and cleared by user space */
};

SINGLETON(changes);

enum { PORTS = 1 << 10, PORT_ADDRESSES = 7, VLANS = 1 << 12 };

/* An interface, at its index modulo PORTS. */
struct port {
	u64 addresses[PORT_ADDRESSES]; /* each a MAC address above 16 bits of the index; none admits all */
	u32 merges; /* it may see merged frames, and tc takes them */
	u32 largest_plain; /* the longest frame, less its tags, that needs no check of its size */
};

enum { HOPS = 1 << 15 };

/* A next hop. */
struct hop {
	u64 macs_head;
	u32 macs_tail;
	u32 ifindex;
	u32 tags[2]; /* as on the wire, the outer one first */
	u32 tags_len;
	u32 mtu;
};

enum { HOT_GROUPS = 1 << 15, HOT_SLOTS = 1 << 17 };

/* See content.h. */
struct hot_shape {
	u64 seed;
	u32 group_shift, slots_used;
};

struct hot_table {
	u32 groups[HOT_GROUPS];
	u64 slots[HOT_SLOTS];
};

/* Where the steady contents are; in neither while there is no entry. The bits above
 * these count the hot tables, so that a packet notices one that was rewritten under it. */
enum { IN_HOT_TABLE = 1, IN_TABLE = 2 };

/* The bitmaps and the sets below are indexed by the end of a hash. */
enum { MOVING_BITS = 1 << 20, USED_BITS = 1 << 19, RECENT_BITS = 15, RECENT_WAYS = 2 };

/* See pin_index.h. */
enum { PIN_FILTER_BITS = 1 << 22, PIN_CACHE_BITS = 18, PIN_CACHE_WAYS = 2 };

enum { ERROR_SOURCES = 1 << 10 };

/* What each process builds for its own program. It is never pinned, so its layout is free to change. */
struct derived {
	u32 content_source;
	u32 any_moving;
	struct hot_shape hot_shape;
	u64 errors_due; /* see icmp.h */
	u64 padding[4]; /* to a cache line */
	u32 routes[NODES]; /* a node's first next hop, and from bit 16 how many it has */
	u32 final_routes[NODES]; /* the same, but 0 for a node whose failover is set or changing */
	struct port ports[PORTS];
	struct hop hops[HOPS];
	u64 recent[RECENT_WAYS << RECENT_BITS]; /* see moves.h */
	u64 moving[MOVING_BITS / 64]; /* the content may be changing, or newer than the hot table */
	u64 used[USED_BITS / 64]; /* set by a packet for the content, and cleared by user space */
	u64 pin_filter[PIN_FILTER_BITS / 64];
	u64 pin_cache[PIN_CACHE_WAYS << PIN_CACHE_BITS];
	struct hot_table hot_table;
	struct addr neighbours[HOPS]; /* of each next hop, or 0 */
	u64 refused_vlans[PORTS][VLANS / 64];
	u64 source_errors_due[ERROR_SOURCES];
};

/* A section of its own, since .bss is pinned. Unlike SEC, this keeps its zeros out of the file. */
#pragma clang section bss = ".data.derived"
struct derived derived;
#pragma clang section bss = ""

/* A lookup of a content that is under way. */
struct lookup {
	const struct bucket *bucket; /* on its way from memory, if the node is not known yet */
	u64 node;
};

struct count {
	u64 packets, bytes;
};

struct cpu {
	struct count counts[COUNTERS];
	u64 report_jiffy, reports;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, struct cpu);
} counters SEC(".maps");

/* The outcome PINNED, by the stage that matches the address now. Only the full path knows
 * that stage, so pinned packets take it if these are wanted. */
volatile const u32 count_stages = 0;

struct pinned_stages {
	struct count counts[MISS - CONTENT + 1];
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, struct pinned_stages);
} pinned_stages SEC(".maps");

/* Each record is a destination address. */
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 16);
} misses SEC(".maps");

struct prefix {
	u32 bits;
	u8 addr[16];
};

struct prefixes {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, PREFIXES);
	__type(key, struct prefix);
	__type(value, u32);
} clients SEC(".maps"), servers SEC(".maps");
