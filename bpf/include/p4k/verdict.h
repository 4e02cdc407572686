/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* A pipeline's verdicts: drop the frame, send it to a port or the controller, pass it on to the next pipeline of the
 * chain, or run again. hooks.c describes chains. */
#pragma once
#include "audit.h"
#include "queue.h"
#include "split.h"

#define P4K_PORT_CPU 0xfffffffd
#define P4K_PORT_RECIRCULATE 0xfffffffa
/* Set in the ingress port of a frame that the node is sending to that port. */
#define P4K_FROM_HOST 0x80000000
/* A perf record's size has 16 bits, and the kernel lets it wrap. */
#define P4K_MAX_PUNT_BYTES (0xffff - 32)

P4K_ARRAY(struct p4k_port, p4k_low_ports, P4K_LOW_PORTS);
MAP(p4k_high_ports, BPF_MAP_TYPE_HASH, 4, sizeof(struct p4k_port), P4K_MAX_HIGH_PORTS, BPF_F_NO_PREALLOC);
MAP(p4k_stats, BPF_MAP_TYPE_PERCPU_ARRAY, 4, sizeof(struct p4k_stats), 1, 0);
MAP(p4k_punts, BPF_MAP_TYPE_PERF_EVENT_ARRAY, 4, 4, 0, 0);

struct p4k_replica_list {
	MAP_FIELDS(BPF_MAP_TYPE_ARRAY, 4, sizeof(struct p4k_replica), 1, BPF_F_INNER_MAP);
};

struct {
	MAP_FIELDS(BPF_MAP_TYPE_HASH_OF_MAPS, 8, 4, P4K_MAX_REPLICA_SETS, BPF_F_NO_PREALLOC);
	MAP_INNER(struct p4k_replica_list);
} p4k_replicas SEC(".maps");

INLINE void p4k_count_arrival(struct p4k_run run)
{
	struct p4k_stats *stats = p4k_element(&p4k_stats, 0);
	if (stats) {
		stats->packets += p4k_wire_frames(run);
		stats->bytes += p4k_wire_bytes(run);
	}
}

/* Counts a frame under one of `enum p4k_drop`, and drops it. */
INLINE int p4k_tally(struct p4k_run run, u64 reason)
{
	struct p4k_stats *stats = p4k_element(&p4k_stats, 0);
	u64 index = P4K_WITHIN(reason, 16);

	if (stats && index < P4K_DROP_REASONS)
		stats->drops[index] += p4k_wire_frames(run);
	return p4k_discard(run);
}

INLINE int p4k_drop(struct p4k_run run, u64 reason)
{
	return p4k_tally(run, p4k_is_audited(run) ? P4K_AUDIT_DROPPED : reason);
}

INLINE struct p4k_port p4k_port(u32 number)
{
	const struct p4k_port *port = &p4k_low_ports[P4K_WITHIN(number, P4K_LOW_PORTS)];

	if (unlikely(number >= P4K_LOW_PORTS) && !(port = p4k_element(&p4k_high_ports, number)))
		return (struct p4k_port){};
	return (struct p4k_port){ .word = *(volatile u64 *)&port->word, .peer_mac = port->peer_mac };
}

/* Zero for a port that is not an interface. */
INLINE u32 p4k_port_mtu(u32 number)
{
	return p4k_port(number).mtu;
}

INLINE u32 p4k_zero_passes_on(void)
{
	return p4k_low_ports[0].kind == P4K_PORT_NONE;
}

/* Whether the egress stage runs for this port. */
INLINE int p4k_port_exists(u32 number)
{
	u8 kind = p4k_port(number).kind;
	return likely(kind == P4K_PORT_INTERFACE || kind == P4K_PORT_LINK) || number == P4K_PORT_CPU ||
	       number == P4K_PORT_RECIRCULATE;
}

/* Whether `bpf_redirect_peer` may deliver the frame. It skips the veth's driver, which would set skb->pkt_type and
 * skb->protocol, so the frame must be for the peer's address and skb->protocol must be right already. */
INLINE int p4k_suits_peer(struct p4k_run run, struct p4k_port port)
{
	u8 *ethernet;
	if (!(port.flags & P4K_PORT_PEER) || run.context->packet.flags & (P4K_AT_EGRESS | P4K_RESHAPED))
		return 0;

	P4K_WINDOW(struct __sk_buff, ethernet, run, 0, P4K_ETHERNET_BYTES, too_short);
	return *(u64 *)ethernet << 16 == port.peer_mac << 16 &&
	       *(u16 *)(ethernet + 12) == ((struct __sk_buff *)run.ctx)->protocol;
too_short:
	return 0;
}

/* The verdicts below return the program's result, or one of these for the caller to count and drop. */
#define P4K_FAILED(reason) (0x100 + (reason))
#define P4K_HAS_FAILED(outcome) unlikely((u32)(outcome) >> 8 == 1)
/* Or one of these: the caller is to pass the frame on, or to hand it to TC with P4K_HAND_OVER_TO_SEND. */
#define P4K_PASSES 0x81
#define P4K_NEEDS_TC 0x82

/* A VLAN tag does not count towards the MTU. */
INLINE u32 p4k_longest_frame(u32 mtu, u16 ether_type)
{
	return mtu + P4K_ETHERNET_BYTES + p4k_is_tag(ether_type) * P4K_TAG_BYTES;
}

INLINE int p4k_exceeds_mtu(struct p4k_run run, u32 mtu)
{
	/* A batch's segments have been checked already. */
	if (run.is_batch || likely(p4k_length(run) <= mtu + P4K_ETHERNET_BYTES))
		return 0;

	u16 ether_type = 0;
	p4k_load_bytes(run, P4K_ADDRESS_BYTES, &ether_type, 2);
	return p4k_length(run) > p4k_longest_frame(mtu, ether_type);
}

/* The MTU of the interface with this ifindex, or of the current interface if that is zero. */
INLINE u32 p4k_mtu_of(struct __sk_buff *skb, u32 interface)
{
	u32 mtu = 0;
	bpf_check_mtu(skb, interface, &mtu, 0, 0);
	return mtu;
}

/* Redirects the frame to an interface, with a mark that tells its egress hook whether to run the chain. */
INLINE int p4k_transmit(struct p4k_run run, struct p4k_port port, u32 class_of_service)
{
	struct __sk_buff *skb = run.ctx;
	if (p4k_exceeds_mtu(run, port.mtu))
		return P4K_FAILED(P4K_DROP_MTU);

	if (run.xdp)
		return unlikely(port.flags & P4K_PORT_THROUGH_TC) ? P4K_NEEDS_TC : bpf_redirect(port.target, 0);

#ifdef P4K_READS_QUEUES
	if (port.flags & P4K_PORT_QUEUED)
		p4k_note_enqueued(port.target, p4k_length(run));
#endif

	if (unlikely(port.flags & P4K_PORT_SHARED)) {
		p4k_set_mark(skb, P4K_MARK_SENT);
	} else if (!class_of_service && p4k_suits_peer(run, port)) {
		bpf_skb_change_type(skb, P4K_PACKET_HOST);
		p4k_mark_delivered(skb, port.target);
		return bpf_redirect_peer(port.target, 0);
	} else if (port.flags & P4K_PORT_HOOKED) {
		p4k_set_mark(skb, P4K_MARK_FINISHED);
	}

#ifdef P4K_READS_QUEUES
	/* A frame from a veth is still charged to its sender's socket, and TCP sends no more while a few such frames wait.
	 * A clone has no socket, so it fills the queue as it would a switch's. */
	if ((port.flags & (P4K_PORT_QUEUED | P4K_PORT_SHARED)) == P4K_PORT_QUEUED &&
	    !(run.context->packet.flags & (P4K_OUTBOUND | P4K_AT_EGRESS))) {
		bpf_clone_redirect(skb, port.target, 0);
		return p4k_discard(run);
	}
#endif
	return bpf_redirect(port.target, 0);
}

INLINE int p4k_punt(struct p4k_run run)
{
	struct p4k_punt punt = { run.context->packet.ingress_port, p4k_length(run) };
	u64 flags = BPF_F_CURRENT_CPU | (u64)punt.length << 32;

	if (punt.length > P4K_MAX_PUNT_BYTES || bpf_perf_event_output(run.ctx, &p4k_punts, flags, &punt, sizeof(punt)))
		return P4K_FAILED(P4K_DROP_NO_CONTROLLER);
	return p4k_discard(run);
}

/* A program that reads no checksum runs on CHECKSUM_PARTIAL frames, but its controller must get a finished one. */
INLINE int p4k_send_to_controller(struct p4k_run run)
{
	if (!run.xdp) {
		p4k_probe_checksum(run, 0);
		if (run.context->packet.state & P4K_CHECKSUM_UNFINISHED)
			return p4k_split(run.ctx, 1);
	}
	return p4k_punt(run);
}

INLINE int p4k_send_to_interface(struct p4k_run run, struct p4k_port port, u32 class_of_service)
{
	const struct p4k_packet_state *packet = &run.context->packet;

	if (unlikely(packet->state & P4K_ROUTED || port.flags & (run.xdp ? P4K_PORT_THROUGH_TC : P4K_PORT_SHARED))) {
		int is_arriving_there = !run.xdp && packet->flags & P4K_OUTBOUND && port.target == p4k_interface(run);
		int step = p4k_route_to(port.word, port.peer_mac, class_of_service, is_arriving_there);
		if (step != P4K_TRANSMIT)
			return step == P4K_ENTER_NEXT_HOP ? P4K_PASSES : P4K_FAILED(P4K_DROP_LOOP);
	}
	return p4k_transmit(run, port, class_of_service);
}

INLINE int p4k_send(struct p4k_run run, u32 number, u32 class_of_service)
{
	if (p4k_is_audited(run))
		return p4k_tally(run, p4k_port_exists(number) ? P4K_AUDIT_SENT : P4K_AUDIT_DROPPED);

	struct p4k_port port = p4k_port(number);
	if (!run.xdp && class_of_service)
		((struct __sk_buff *)run.ctx)->priority = class_of_service;
	if (likely(port.kind == P4K_PORT_INTERFACE))
		return p4k_send_to_interface(run, port, class_of_service);

	if (port.kind == P4K_PORT_LINK) {
		struct p4k_route *route = p4k_note_sender(run.context);
		if (route)
			route->is_linked = 1;
		if (run.context->packet.passes++ >= P4K_MAX_PASSES || p4k_enter(run, port.target))
			return P4K_FAILED(P4K_DROP_LOOP);
	} else if (!run.is_batch && port.kind == P4K_PORT_NONE && number == P4K_PORT_CPU) {
		return p4k_send_to_controller(run);
	}
	return P4K_FAILED(P4K_DROP_NO_PORT);
}

/* Takes a frame back into the pod that it had been redirected to. */
INLINE int p4k_return_to_pod(struct p4k_run run)
{
	struct __sk_buff *skb = run.ctx;
	u32 interface = p4k_interface(run);

	/* A redirect to the veth's ingress sets skb->protocol again. It also takes a copy, which is at an egress hook,
	 * to where `bpf_redirect_peer` is allowed. */
	if (run.context->packet.flags & P4K_RESHAPED || run.context->depth) {
		p4k_set_mark(skb, P4K_MARK_FOR_POD);
		return bpf_redirect(interface, BPF_F_INGRESS);
	}

	p4k_mark_delivered(skb, interface);
	return bpf_redirect_peer(interface, 0);
}

/* What follows the last pipeline of an interface's chain. */
INLINE int p4k_end_chain(struct p4k_run run, enum p4k_stage stage)
{
	const struct p4k_packet_state *packet = &run.context->packet;
	if (run.xdp)
		return XDP_PASS;

	if (likely(!(packet->flags & ~P4K_FORMAT_1_FLAG)))
		return TC_NEXT;

	struct __sk_buff *skb = run.ctx;
	if (packet->flags & P4K_OUTBOUND) {
		if (!run.is_batch && packet->flags & P4K_RESHAPED && p4k_exceeds_mtu(run, p4k_mtu_of(skb, p4k_interface(run))))
			return P4K_FAILED(P4K_DROP_MTU);
		return stage == P4K_REDIRECTED ? p4k_return_to_pod(run) : TC_NEXT;
	}
	if (packet->flags & P4K_SPLIT)
		return TC_NEXT;

	/* The link layer has changed. A redirect to our own ingress makes the kernel set skb->protocol and
	 * skb->pkt_type again. */
	p4k_set_mark(skb, P4K_MARK_FINISHED);
	return bpf_redirect(skb->ifindex, BPF_F_INGRESS);
}

/* Tail-calls the next pipeline of the chain, after skipping `skip` of them, or ends the chain. */
INLINE int p4k_pass_on(struct p4k_run run, u32 skip)
{
	const struct p4k_packet_state *packet = &run.context->packet;
	if (p4k_is_audited(run))
		return p4k_was_changed(run) ? p4k_tally(run, P4K_AUDIT_CHANGED) : p4k_discard(run);

	if (skip && skip > p4k_hop(packet->hop).max_skip)
		skip = p4k_hop(packet->hop).max_skip;
	u32 next = packet->hop + 1 + skip;
	if (unlikely(packet->state & P4K_ROUTED))
		next = p4k_next_hop(run.context, next);

	if (p4k_enter(run, next))
		return P4K_FAILED(P4K_DROP_LOOP);

	const struct p4k_route *route = unlikely(packet->state & P4K_ROUTED) ? p4k_route(run.context) : NULL;
	if (route && route->stage == P4K_LEAVING_TENANT)
		return p4k_transmit(run, route->destination, route->class_of_service);
	return p4k_end_chain(run, route ? route->stage : P4K_IN_CHAIN);
}

/* Whether the pipeline is to pass the frame on without running. It does if it has sent this frame itself, or if it is
 * audited, in which case it runs on a clone here. */
INLINE int p4k_steps_aside(struct p4k_run run)
{
	const struct p4k_packet_state *packet = &run.context->packet;
	int is_arriving = packet->flags & P4K_OUTBOUND && packet->ingress_port & P4K_FROM_HOST;

	if (unlikely(packet->state & P4K_ROUTED) && is_arriving && p4k_is_sender())
		return 1;
	if (!p4k_role.is_audit || packet->state & P4K_AUDITED)
		return 0;

	p4k_run_on_clone(run.ctx);
	return 1;
}

/* Resubmits or recirculates. This is a tail call, since the verifier would follow a loop once for each pass. */
INLINE int p4k_restart(struct p4k_run run, enum p4k_path path)
{
	run.context->packet.path = path;
	if (run.context->packet.passes++ < P4K_MAX_PASSES)
		p4k_tail_call(run, p4k_config.slot);
	return P4K_FAILED(P4K_DROP_LOOP);
}
