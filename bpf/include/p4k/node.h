/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* What hooks and pipelines share: the node's maps, and the state of the frame that a CPU is working on. */
#pragma once
#include "abi.h"

/* The IR states the same two limits. */
#define P4K_MAX_PASSES 16
#define P4K_MAX_DEPTH 4
/* All generations together, so that a cycle of multicasts cannot hold a CPU. */
#define P4K_MAX_COPIES_PER_FRAME (2 * P4K_MAX_REPLICAS)

/* How the frame came to the pipeline, as in PSA's `packet_path`. */
enum p4k_path {
	P4K_FROM_PORT,
	P4K_UNICAST,
	P4K_MULTICAST,
	P4K_CLONE_OF_INGRESS,
	P4K_CLONE_OF_EGRESS,
	P4K_RESUBMIT,
	P4K_RECIRCULATE,
	/* The pipeline has sent the frame to its controller, and the splitter has since finished its checksum. */
	P4K_TO_CONTROLLER,
};

/* The bits of `p4k_packet_state.flags`. */
enum {
	/* The node was sending the frame, not receiving it. */
	P4K_OUTBOUND = 1,
	/* We are at a TC egress hook: the frame is outbound, or a copy. */
	P4K_AT_EGRESS = 2,
	/* skb->protocol and the skb's header offsets may no longer describe its bytes. */
	P4K_RESHAPED = 4,
	P4K_ETHERNET_WRITTEN = 8,
	/* Only programs of artifact format 1 set this. */
	P4K_FORMAT_1_FLAG = 16,
	/* The frame is a segment of a split batch, and so on the splitter, not on its own interface. */
	P4K_SPLIT = 32,
};

/* The bits of `p4k_packet_state.state`, which programs of format 1 leave alone. */
enum {
	/* The skb is a GSO or GRO batch: skb->gso_size is not zero. */
	P4K_BATCH = 1,
	/* The skb is CHECKSUM_PARTIAL. Finding out takes a helper call, so PROBED says that it has been made. */
	P4K_CHECKSUM_UNFINISHED = 2,
	P4K_CHECKSUM_PROBED = 4,
	/* Split frames wait in this CPU's backlog queue, and this one must not overtake them; see split.h. */
	P4K_BACKLOG_IN_USE = 8,
	/* The frame has a route; see route.h. */
	P4K_ROUTED = 16,
	/* It is the clone that an audited pipeline runs on; see audit.h. */
	P4K_AUDITED = 32,
};

/* The state of one frame. A tail call takes no arguments, so this passes from program to program in a per-CPU map. */
struct p4k_packet_state {
	/* The index in `p4k_hops` of the pipeline that is running. */
	u32 hop;
	u32 ingress_port;
	/* A batch stands for this many more frames, which repeat this many bytes of headers. In XDP, the bytes
	 * are those that a jumbo frame has in further buffers. */
	u32 extra_frames;
	u32 extra_bytes;
	u8 path;
	/* Resubmissions, recirculations and links so far. */
	u8 passes;
	u8 flags;
	/* The next five are for copies and hand-overs. */
	u8 class_of_service;
	u32 program;
	u32 egress_port;
	u16 instance;
	u16 truncate_to;
	/* During a hand-over, the token of a stashed route. Programs of format 1 use both words for checksums. */
	u32 stash;
	u32 format_1_word;
	/* One more than the number of the hand-over from XDP, or zero for a copy. */
	u32 resume;
	u32 state;
} __attribute__((aligned(8)));

/* Per CPU. BPF programs run with bottom halves off, so they nest only when one makes a copy, and that saves `packet`
 * first. */
struct p4k_context {
	struct p4k_packet_state packet;
	/* How many generations of copies are nested now. */
	u32 depth;
	u32 copies_made;
	/* The ticket of the present hand-over from XDP; see ticket.h. */
	u32 ticket;
	u32 tickets_issued;
	/* A buffer for bytes that helpers copy out of the frame and back. */
	u8 bounce[128] __attribute__((aligned(8)));
};

/* What a program passes to every inline function. `xdp` and `is_batch` are constants, so LLVM removes the branches for
 * other kinds of program. */
struct p4k_run {
	void *ctx;
	int xdp;
	struct p4k_context *context;
	int is_batch;
};

const volatile struct p4k_config p4k_config SEC(".rodata.p4k");
char p4k_licence[] SEC("license") = "GPL";

P4K_ARRAY(struct p4k_hop, p4k_hops, P4K_MAX_HOPS);
MAP(p4k_xdp_progs, BPF_MAP_TYPE_PROG_ARRAY, 4, 4, P4K_MAX_PROGRAMS, 0);
MAP(p4k_tc_progs, BPF_MAP_TYPE_PROG_ARRAY, 4, 4, P4K_MAX_PROGRAMS, 0);
MAP(p4k_batch_progs, BPF_MAP_TYPE_PROG_ARRAY, 4, 4, P4K_MAX_PROGRAMS, 0);
MAP(p4k_context, BPF_MAP_TYPE_PERCPU_ARRAY, 4, sizeof(struct p4k_context), 1, 0);

INLINE void *p4k_element(void *array, u32 index)
{
	return bpf_map_lookup_elem(array, &index);
}

INLINE int p4k_discard(struct p4k_run run)
{
	return run.xdp ? XDP_DROP : TC_DROP;
}

INLINE void p4k_tail_call(struct p4k_run run, u32 program)
{
	if (run.xdp)
		bpf_tail_call(run.ctx, &p4k_xdp_progs, program);
	else
		bpf_tail_call(run.ctx, &p4k_tc_progs, program);
}

/* In assembly, because LLVM would merge calls that differ only in their slot. */
#define P4K_JUMP_2(slot)                                                                      \
	asm volatile("r1 = %0; r2 = %1; r3 = %2; call 12"                                     \
		     :                                                                        \
		     : "r"(run.ctx), "r"(programs), "i"(slot)                                 \
		     : "r0", "r1", "r2", "r3", "r4", "r5", "memory");
#define P4K_JUMP_4(slot) if (program < (slot) + 2) { P4K_JUMP_2(slot) } else { P4K_JUMP_2((slot) + 2) }
#define P4K_JUMP_8(slot) if (program < (slot) + 4) { P4K_JUMP_4(slot) } else { P4K_JUMP_4((slot) + 4) }
#define P4K_JUMP_16(slot) if (program < (slot) + 8) { P4K_JUMP_8(slot) } else { P4K_JUMP_8((slot) + 8) }
#define P4K_JUMP_32(slot) if (program < (slot) + 16) { P4K_JUMP_16(slot) } else { P4K_JUMP_16((slot) + 16) }
#define P4K_JUMP_64(slot) if (program < (slot) + 32) { P4K_JUMP_32(slot) } else { P4K_JUMP_32((slot) + 32) }

/* A tail call with a variable index goes through a retpoline, which costs more than a simple pipeline. One with a
 * constant index is a direct jump. So a binary search, whose branches are well predicted, picks among those. */
INLINE void p4k_call_pipeline(struct p4k_run run, u32 program)
{
	void *programs = run.xdp ? (void *)&p4k_xdp_progs : (void *)&p4k_tc_progs;
	if (likely(program < P4K_DIRECT_PROGRAMS)) {
		P4K_JUMP_64(0)
	} else {
		p4k_tail_call(run, program);
	}
}

INLINE struct p4k_hop p4k_hop(u32 index)
{
	return p4k_hops[P4K_WITHIN(index, P4K_MAX_HOPS)];
}

/* Tail-calls the pipeline of a hop. Returns 0 at the end of a chain, and 1 if the tail call fails. */
INLINE int p4k_enter(struct p4k_run run, u32 index)
{
	struct p4k_hop hop = p4k_hop(index);
	if (!hop.program)
		return 0;

	run.context->packet.hop = index;
	run.context->packet.ingress_port = hop.ingress_port;
	run.context->packet.path = P4K_FROM_PORT;

	/* Going through the TC program would take two of the kernel's 33 tail calls for each hop. */
	if (run.is_batch)
		bpf_tail_call(run.ctx, &p4k_batch_progs, hop.program);
	p4k_call_pipeline(run, hop.program);
	return 1;
}

/* A mark is a note in skb->cb, not skb->mark, for the next hook, which clears it. hooks.c lists what each causes. */
enum p4k_mark {
	/* No pipeline is left to run at this hook. */
	P4K_MARK_FINISHED = 1,
	/* A clone, for the program that `p4k_packet_state.program` names. */
	P4K_MARK_COPY,
	/* On the way to the splitter, and back from it. Both have a sequence number in their higher bits; see
	 * split.h. */
	P4K_MARK_SPLIT,
	P4K_MARK_RETURNED,
	/* A pipeline has sent it to a shared port, and its route is this CPU's present one. */
	P4K_MARK_SENT,
	/* Another program redirected it into a pod, and `p4k_hook_pod` has sent it back. */
	P4K_MARK_FROM_POD,
	/* Such a frame has now passed the egress chain, and may enter the pod. */
	P4K_MARK_FOR_POD,
};

#define P4K_MARK_BITS 8

INLINE void p4k_set_mark(struct __sk_buff *skb, u32 mark)
{
	skb->cb[0] = p4k_config.secret;
	skb->cb[1] = p4k_config.secret >> 32 ^ mark;
}

/* Returns the mark, or zero if there is none, and clears it. */
INLINE u32 p4k_take_mark(struct __sk_buff *skb)
{
	if (likely(skb->cb[0] != (u32)p4k_config.secret))
		return 0;
	skb->cb[0] = ~(u32)p4k_config.secret;
	return skb->cb[1] ^ p4k_config.secret >> 32;
}

/* Tells the hook inside a pod that the frame has met the egress chain of the veth with this ifindex. It is in the
 * words of skb->cb that qdiscs leave alone. It has no secret, so that all datapaths on a machine recognise it. */
#define P4K_DELIVERED 0x706b3464

INLINE void p4k_mark_delivered(struct __sk_buff *skb, u32 interface)
{
	skb->cb[3] = P4K_DELIVERED;
	skb->cb[4] = interface;
}

INLINE int p4k_is_delivered(struct __sk_buff *skb, u32 interface)
{
	return skb->cb[3] == P4K_DELIVERED && skb->cb[4] == interface;
}
