/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The three programs that are attached to an interface; see abi.h. */
#include <p4k/offloads.h>
#include <p4k/resize.h>
#include <p4k/split.h>
#include <p4k/ticket.h>

P4K_ARRAY(volatile u64, p4k_entries, P4K_MAX_INTERFACES * P4K_HOOKS);
P4K_ARRAY(volatile u64, p4k_macs, P4K_MAX_INTERFACES);

INLINE int start_chain(void *ctx, enum p4k_hook hook)
{
	const int xdp = hook == P4K_HOOK_XDP, next = xdp ? XDP_PASS : TC_NEXT;
	u32 first = p4k_entries[p4k_config.slot * P4K_HOOKS + hook];
	if (!first)
		return next;
	struct p4k_run run = { ctx, xdp, p4k_element(&p4k_context, 0) };
	if (!run.context)
		return p4k_discard(run);
	struct p4k_trip *trip = &run.context->trip;
	trip->extra_frames = trip->extra_bytes = trip->passes = 0;
	trip->flags = hook == P4K_HOOK_EGRESS ? P4K_OUTBOUND | P4K_AT_EGRESS : 0;
	trip->offloads = xdp || p4k_backlog_is_empty() ? 0 : P4K_BACKLOG_IN_USE;
	if (xdp)
		trip->extra_bytes = bpf_xdp_get_buff_len(ctx) - P4K_LINEAR_BYTES(struct xdp_md, ctx);
	/* A copy that leaves through a tunnel can reach another hook while its parent is still copying. */
	if (!xdp && !run.context->depth)
		run.context->copies_made = 0;
	if (!xdp && p4k_undo_offloads(ctx, trip))
		return TC_DROP;
	return p4k_enter(run, first) ? p4k_discard(run) : next;
}

/* Returns whether the frame has the stub of one of our tickets, and in which place. */
INLINE int find_stub(struct __sk_buff *skb, struct p4k_stub *stub, enum p4k_xdp2tc *place)
{
	if (p4k_config.xdp2tc == P4K_XDP2TC_META) {
		struct p4k_stub *meta = (void *)(long)((volatile struct __sk_buff *)skb)->data_meta;
		if ((void *)(meta + 1) <= (void *)(long)((volatile struct __sk_buff *)skb)->data &&
		    meta->secret == p4k_stub_secret()) {
			*stub = *meta;
			*place = P4K_XDP2TC_META;
			return 1;
		}
	}
	if (likely(skb->protocol != P4K_STUB_REPLACES && skb->protocol != P4K_STUB_PRECEDES))
		return 0;
	*place = skb->protocol == P4K_STUB_REPLACES ? P4K_XDP2TC_CPU_MAP : P4K_XDP2TC_HEAD;
	return !bpf_skb_load_bytes(skb, 0, stub, sizeof(*stub)) && stub->secret == p4k_stub_secret();
}

/* Restores the frame and calls its pipeline. A frame that waited so long that its ticket was reused is lost. */
INLINE int redeem(struct __sk_buff *skb, struct p4k_stub stub, enum p4k_xdp2tc place)
{
	struct p4k_run run = { skb, 0, p4k_element(&p4k_context, 0) };
	struct p4k_ticket *ticket = p4k_element(&p4k_tickets, stub.ticket);
	if (!run.context || !ticket || !stub.nonce || ticket->nonce != stub.nonce)
		return TC_DROP;
	u32 ethernet[4];
	__builtin_memcpy(ethernet, &ticket->addresses, sizeof(ethernet));
	run.context->trip = ticket->trip;
	/* Only now is it sure that the issuing CPU had not begun to reuse the ticket. */
	if (__sync_val_compare_and_swap(&ticket->nonce, stub.nonce, 0) != stub.nonce)
		return TC_DROP;
	run.context->trip.flags = P4K_RESHAPED;
	run.context->trip.extra_bytes = 0;
	run.context->ticket = stub.ticket;
	run.context->copies_made = 0;
	long failed;
	if (place == P4K_XDP2TC_META) {
		failed = p4k_undo_offloads(skb, &run.context->trip);
	} else if (place == P4K_XDP2TC_HEAD) {
		failed = p4k_tc_resize(skb, -P4K_ETHERNET_BYTES);
	} else {
		failed = bpf_skb_store_bytes(skb, 0, ethernet, P4K_ETHERNET_BYTES, 0);
	}
	if (!failed)
		p4k_tail_call(run, run.context->trip.program);
	return TC_DROP;
}

/* A veth classifies a frame before its XDP program runs, and afterwards never takes that back. */
INLINE void correct_packet_type(struct __sk_buff *skb)
{
	u64 own = p4k_macs[p4k_config.slot];
	u64 destination = 0;

	if (own && skb->pkt_type != P4K_PACKET_HOST && !bpf_skb_load_bytes(skb, 0, &destination, 6) && destination == own)
		bpf_skb_change_type(skb, P4K_PACKET_HOST);
}

SEC("xdp") int p4k_hook_xdp(struct xdp_md *xdp)
{
	return start_chain(xdp, P4K_HOOK_XDP);
}

SEC("tc") int p4k_hook_in(struct __sk_buff *skb)
{
	struct p4k_stub stub;
	enum p4k_xdp2tc place;
	u32 mark = p4k_take_mark(skb);
	if (mark == P4K_MARK_FINISHED)
		return TC_NEXT;
	if ((u8)mark == P4K_MARK_RETURNED) {
		p4k_note_arrival(mark);
		return TC_NEXT;
	}
	if (find_stub(skb, &stub, &place))
		return redeem(skb, stub, place);
	correct_packet_type(skb);
	return start_chain(skb, P4K_HOOK_INGRESS);
}

SEC("tc") int p4k_hook_out(struct __sk_buff *skb)
{
	u32 mark = p4k_take_mark(skb);
	if (mark == P4K_MARK_FINISHED)
		return TC_NEXT;
	if (mark != P4K_MARK_COPY)
		return start_chain(skb, P4K_HOOK_EGRESS);
	struct p4k_run run = { skb, 0, p4k_element(&p4k_context, 0) };
	if (run.context)
		p4k_tail_call(run, run.context->trip.program);
	return TC_DROP;
}

/* These stand in the slots of programs that are gone; see P4K_DIRECT_PROGRAMS. */
SEC("xdp") int p4k_retired_xdp(struct xdp_md *xdp)
{
	return XDP_DROP;
}

SEC("tc") int p4k_retired_tc(struct __sk_buff *skb)
{
	return TC_DROP;
}
