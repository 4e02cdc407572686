/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The hand-over from XDP to TC, for what XDP cannot do: copies, a class of service, truncation, padding, more
 * headroom, or sending to a port that other pipelines share.
 *
 * The kernel may run XDP on more frames before this one reaches TC, perhaps on another CPU, so per-CPU state would be
 * overwritten. The state is saved in a ticket, an element of `p4k_tickets`, and the frame carries a 12-byte stub
 * that names it:
 *
 *     pipeline's XDP program    p4k_take_ticket   picks the next of this CPU's tickets
 *                               generated code    saves the live variables in p4k_handover[ticket]
 *                               p4k_hand_over     saves the packet state, writes the stub; then XDP_PASS
 *     p4k_hook_in (hooks.c)     find_stub         recognises the stub by its secret
 *                               redeem            restores the frame and the state, and tail-calls
 *     pipeline's p4k_tc_copy    generated code    restores the variables, and jumps to where `resume` says
 *
 * The `xdp2tc` modes differ in where the stub is:
 *
 *                 in front of the frame   the frame
 *     META        | stub (data_meta) |    | addresses | EtherType | ...
 *     HEAD        | stub | 0x88b6    |    | addresses | EtherType | ...
 *     CPU_MAP                             | stub      | 0x88b5    | ...    the ticket keeps these 14 bytes
 *
 * Each CPU reuses its tickets in a ring. The stub and the ticket share a random nonce, so a frame whose ticket has
 * been reused is dropped, not run with another frame's state.
 */
#pragma once
#include "frame.h"
#include "route.h"

/* IEEE's two EtherTypes for local use. GRO and VLAN handling leave such frames alone. */
#define P4K_STUB_REPLACES P4K_BE16(0x88b5)
#define P4K_STUB_PRECEDES P4K_BE16(0x88b6)

/* As a hand-over's number: the pipeline is done, and TC is to send the frame to its route's destination. */
#define P4K_HAND_OVER_TO_SEND 0xfffffffe

struct p4k_stub {
	u32 secret, ticket, nonce;
};

struct p4k_ticket {
	struct p4k_packet_state packet;
	/* Zero once the ticket is used. */
	u32 nonce;
	/* The Ethernet header that the stub has overwritten. The addresses are 12 bytes, like a stub. */
	struct p4k_stub addresses;
	u16 ether_type;
	u16 reserved;
};

MAP(p4k_tickets, BPF_MAP_TYPE_ARRAY, 4, sizeof(struct p4k_ticket), P4K_TICKETS_PER_CPU, 0);

INLINE u32 p4k_stub_secret(void)
{
	return p4k_config.secret >> 32;
}

/* Picks the ticket for this CPU's next hand-over, and invalidates it in case an old frame still has its stub. */
INLINE void p4k_take_ticket(struct p4k_run run)
{
	u32 place = run.context->tickets_issued++ % P4K_TICKETS_PER_CPU;
	run.context->ticket = bpf_get_smp_processor_id() * P4K_TICKETS_PER_CPU + place;

	struct p4k_ticket *ticket = p4k_element(&p4k_tickets, run.context->ticket);
	if (ticket && unlikely(ticket->nonce))
		__sync_lock_test_and_set(&ticket->nonce, 0);
}

/* Returns 0 if the frame is ready for XDP_PASS. `number` tells the TC program where to resume. */
INLINE int p4k_hand_over(struct p4k_run run, u32 number)
{
	struct p4k_stub stub = { p4k_stub_secret(), run.context->ticket, bpf_get_prandom_u32() | 1 };
	struct p4k_ticket *ticket = p4k_element(&p4k_tickets, stub.ticket);
	struct xdp_md *xdp = run.ctx;
	u16 ether_type = P4K_STUB_REPLACES;
	u8 *ethernet;

	if (!ticket)
		return 1;

	ticket->packet = run.context->packet;
	ticket->packet.program = p4k_config.slot + 1;
	ticket->packet.resume = 1 + number;
	if (run.context->packet.state & P4K_ROUTED)
		ticket->packet.stash = p4k_stash_route(0);
	ticket->nonce = stub.nonce;

	/* A driver without metadata or headroom gets the mode that needs neither. */
	if (p4k_config.xdp2tc == P4K_XDP2TC_META && !bpf_xdp_adjust_meta(xdp, -(int)sizeof(stub))) {
		struct p4k_stub *meta = (void *)(long)((volatile struct xdp_md *)xdp)->data_meta;
		if ((void *)(meta + 1) > (void *)(long)((volatile struct xdp_md *)xdp)->data)
			return 1;
		*meta = stub;
		return 0;
	}

	if (p4k_config.xdp2tc == P4K_XDP2TC_HEAD && !bpf_xdp_adjust_head(xdp, -P4K_ETHERNET_BYTES))
		ether_type = P4K_STUB_PRECEDES;

	P4K_WINDOW(struct xdp_md, ethernet, run, 0, P4K_ETHERNET_BYTES, too_short);
	ticket->addresses = *(struct p4k_stub *)ethernet;
	ticket->ether_type = *(u16 *)(ethernet + 12);
	*(struct p4k_stub *)ethernet = stub;
	*(u16 *)(ethernet + 12) = ether_type;
	return 0;

too_short:
	return 1;
}
