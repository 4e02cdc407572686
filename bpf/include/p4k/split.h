/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Has the kernel turn a batch, or a frame with an unfinished checksum, into the frames that a wire would carry.
 *
 * BPF cannot segment an skb, but the kernel does so for a device without offloads. So the frame is redirected
 * through the splitter, a veth pair of our own:
 *
 *     the frame's interface           near end               far end (splitter.c)
 *
 *     hop 8: firewall
 *     hop 9: p4k_split -- redirect -> GSO and checksums -+-> p4k_split_in -> hop 9 -> hop 10 ...
 *                                                        +-> the same for each further segment   |
 *     the kernel goes on <------------ redirect ------------ p4k_split_back <---- passed on -----+
 *
 * The frame's place in the chain is in skb->cb, which the kernel copies to every segment:
 *
 *     cb[0], cb[1]            cb[2]                cb[3]              cb[4]
 *     mark and its number     original ifindex     union p4k_place    skb->priority, or a stashed route's token
 *
 * Segments wait in the CPU's backlog queue, where later frames could overtake them. So each CPU numbers the
 * frames that it puts there, and a frame whose flow has one waiting takes the same way:
 *
 *     batch A, flow 1   split         queued = 1, latest[flow 1] = 1
 *     frame B, flow 2   runs at once
 *     frame C, flow 1   follows A     queued = 2, latest[flow 1] = 2
 *     A's segments, then C, arrive    arrived = 2, and flow 1 runs at once again
 *
 * The queue is first in, first out, so a frame that it loses is forgotten when any later one arrives.
 */
#pragma once
#include "frame.h"
#include "route.h"

#define P4K_FLOWS 64
/* A mark has room for this much of a frame's number. */
#define P4K_NUMBER_MASK 0xffffff

struct p4k_backlog {
	/* The numbers of the last frame that was queued, and of the last that has arrived whole. */
	u32 queued, arrived;
	/* How many segments of the last one are still to come. */
	u32 segments_left;
	u32 latest[P4K_FLOWS];
};

MAP(p4k_backlog, BPF_MAP_TYPE_PERCPU_ARRAY, 4, sizeof(struct p4k_backlog), 1, 0);
P4K_ARRAY(struct p4k_node, p4k_node, 1);

/* The words of skb->cb that follow the mark. */
enum { P4K_CB_INTERFACE = 2, P4K_CB_PLACE, P4K_CB_PRIORITY };

/* The part of `struct p4k_packet_state` that a segment needs in order to resume its chain. */
union p4k_place {
	struct {
		u32 hop : 16, flow : 6, passes : 5;
		u32 is_outbound : 1, is_reshaped : 1, is_for_controller : 1, is_routed : 1, is_audited : 1;
	};
	u32 word;
};

INLINE int p4k_backlog_is_empty(void)
{
	struct p4k_backlog *backlog = p4k_element(&p4k_backlog, 0);
	return !backlog || backlog->queued == backlog->arrived;
}

/* Notes a frame that is about to be queued, and marks it with its number. */
INLINE void p4k_note_queued(struct __sk_buff *skb, enum p4k_mark mark, u32 flow, u32 segments)
{
	struct p4k_backlog *backlog = p4k_element(&p4k_backlog, 0);
	if (!backlog)
		return;

	backlog->queued++;
	backlog->segments_left = segments;
	backlog->latest[P4K_WITHIN(flow, P4K_FLOWS)] = backlog->queued;
	p4k_set_mark(skb, mark | backlog->queued << P4K_MARK_BITS);
}

/* Notes that a segment has left the queue. `mark` holds the number of the frame that it came from. */
INLINE void p4k_note_arrival(u32 mark)
{
	struct p4k_backlog *backlog = p4k_element(&p4k_backlog, 0);
	if (!backlog)
		return;

	u32 behind = (backlog->queued - (mark >> P4K_MARK_BITS)) & P4K_NUMBER_MASK;
	if (behind >= backlog->queued - backlog->arrived)
		return;

	/* More segments of this frame may follow, but all before it have come. */
	backlog->arrived = backlog->queued - behind - 1;
	if (!behind && !--backlog->segments_left)
		backlog->arrived++;
}

/* Hashes a frame to one of P4K_FLOWS, by its hop and its IP addresses. All other frames at one hop are one flow. */
INLINE u32 p4k_flow(struct __sk_buff *skb, u32 hop)
{
	u32 addresses[8] = {};
	u16 type = 0;
	u32 at = P4K_ADDRESS_BYTES;

	bpf_skb_load_bytes(skb, at, &type, 2);
	if (p4k_is_tag(type)) {
		at += P4K_TAG_BYTES;
		bpf_skb_load_bytes(skb, at, &type, 2);
	}

	if (type == P4K_IPV4)
		bpf_skb_load_bytes(skb, at + 2 + 12, addresses, 8);
	else if (type == P4K_IPV6)
		bpf_skb_load_bytes(skb, at + 2 + 8, addresses, 32);

	u32 key = hop + addresses[0] + addresses[1] + addresses[3] + addresses[7];
	return key * 0x9e3779b1 >> 26;
}

/* Whether an earlier frame of this one's flow is still in the queue. */
NOINLINE int p4k_must_follow(struct __sk_buff *skb, u32 hop)
{
	struct p4k_backlog *backlog = p4k_element(&p4k_backlog, 0);
	if (!backlog)
		return 0;

	u32 latest = backlog->latest[P4K_WITHIN(p4k_flow(skb, hop), P4K_FLOWS)];
	return backlog->queued - latest < backlog->queued - backlog->arrived;
}

/* Redirects the frame to the splitter, and returns the TC verdict. The pipeline of the present hop then runs on each
 * segment. */
NOINLINE int p4k_split(struct __sk_buff *skb, u32 is_for_controller)
{
	struct p4k_context *context = p4k_element(&p4k_context, 0);
	if (!context)
		return TC_DROP;

	const struct p4k_packet_state *packet = &context->packet;
	union p4k_place place = {
		.hop = packet->hop,
		.flow = p4k_flow(skb, packet->hop),
		.passes = packet->passes,
		.is_outbound = !!(packet->flags & P4K_OUTBOUND),
		.is_reshaped = !!(packet->flags & P4K_RESHAPED),
		.is_for_controller = is_for_controller,
		.is_routed = !!(packet->state & P4K_ROUTED),
		.is_audited = !!(packet->state & P4K_AUDITED),
	};

	skb->cb[P4K_CB_INTERFACE] = skb->ifindex;
	skb->cb[P4K_CB_PLACE] = place.word;
	/* A veth resets skb->priority. */
	skb->cb[P4K_CB_PRIORITY] = place.is_routed ? p4k_stash_route(skb->priority) : skb->priority;

	p4k_note_queued(skb, P4K_MARK_SPLIT, place.flow, 1 + packet->extra_frames);
	return bpf_redirect(p4k_node->splitter, 0);
}

/* The ifindex of the interface where the frame met its chain. */
INLINE u32 p4k_interface(struct p4k_run run)
{
	/* Both are read, since the verifier refuses a choice between two addresses in the context. */
	const volatile struct __sk_buff *skb = run.ctx;
	u32 before_split = skb->cb[P4K_CB_INTERFACE];
	u32 present = skb->ifindex;

	return run.context->packet.flags & P4K_SPLIT ? before_split : present;
}
