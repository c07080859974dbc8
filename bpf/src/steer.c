/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The programs that a switch attaches.
 *
 * Every frame is first offered to the fast path, and otherwise takes the full path. The full
 * path alone defines the behaviour, so read and change it first. The fast path must then
 * either do the same or leave the packet to it; the tests hold both to the Go model.
 *
 *	pipeline.h	the full path: parses a frame and sorts it by kind
 *	decide.h	what the tables say of an address, now and before a change
 *	choose.h	the node of a packet, from that decision and its flow's pin
 *	intercept.h	frames outside the site prefix
 *	forward.h	tunnels, and sending to a node; hops.h has the link layer
 *	icmp.h		errors for packets that are too big
 *	merged.h	the last step for frames that GRO has merged, at tc ingress
 *	fast_path.h	the fast path; fast_choose.h chooses its nodes
 *
 *	maps.h		the layout that user space shares; tables.h reads it
 *	content.h	the content table and its hot table, on the buckets of probe.h
 *	moves.h		the contents that are changing
 *	pins.h		the pin table; pin_index.h has its filter and its cache
 *
 * Linux 6.1 allows 512 bytes of stack for the deepest chain of calls, and the program is close
 * to that. After a change, run `make test-kernel`. */
#include "content.h"
#include "merged.h"
#include "pipeline.h"

SEC("xdp.frags")
int steer(struct xdp_md *ctx)
{
	return pipeline(ctx);
}

SEC("tc")
int merged(struct __sk_buff *skb)
{
	return take_over(skb);
}

/* Tells user space the time on the pins' clock. It is run, and never attached. */
SEC("socket")
int tick(struct __sk_buff *skb)
{
	return tick_now();
}

/* A veth takes redirected frames only while it has a program of its own. */
SEC("xdp.frags")
int pass(struct xdp_md *ctx)
{
	return XDP_PASS;
}
