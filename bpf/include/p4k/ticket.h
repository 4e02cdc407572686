/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* How XDP hands a frame to TC, which can copy and queue it. The frame's state waits under a ticket, since
 * the kernel may batch frames between the two; the frame carries only the ticket's stub. The `xdp2tc`
 * modes differ in where: in XDP metadata, in a header of its own, or over the Ethernet header. */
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
	struct p4k_stub addresses;
	u16 ether_type;
	u16 reserved;
};

MAP(p4k_tickets, BPF_MAP_TYPE_ARRAY, 4, sizeof(struct p4k_ticket), P4K_TICKETS_PER_CPU, 0);

INLINE u32 p4k_stub_secret(void)
{
	return p4k_config.secret >> 32;
}

/* Picks the ticket for this CPU's next hand-over, and voids it for a frame that may still be waiting with it. */
INLINE void p4k_take_ticket(struct p4k_run run)
{
	u32 place = run.context->tickets_issued++ % P4K_TICKETS_PER_CPU;
	run.context->ticket = bpf_get_smp_processor_id() * P4K_TICKETS_PER_CPU + place;
	struct p4k_ticket *ticket = p4k_element(&p4k_tickets, run.context->ticket);
	if (ticket && unlikely(ticket->nonce))
		__sync_lock_test_and_set(&ticket->nonce, 0);
}

/* Returns 0 if the frame is ready for XDP_PASS. `number` tells the pipeline where to go on. */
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
