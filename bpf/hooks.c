/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The programs that are attached to an interface: one each at XDP, TC ingress and TC egress, and one inside its pod.
 *
 * Pipelines are never attached. A hook resets this CPU's `p4k_context`, reads the first hop of its chain from
 * `p4k_entries`, and tail-calls that hop's pipeline. A tail call does not return, so the last pipeline to run gives
 * the kernel its verdict. With a firewall and a router on one veth:
 *
 *     p4k_hook_in --- tail call ---> firewall --- tail call ---> router
 *     entry = 8                      hop 8                       hop 9          hop 10 ends the chain
 *
 *     a pipeline drops               TC_DROP
 *     a pipeline sends to a port     bpf_redirect; the rest of the chain is skipped (but see route.h)
 *     the router passes on too       TC_NEXT, and the kernel carries on with the frame
 *
 * libs/datapath/src/hooks has a picture of the maps, and says how a chain is replaced under traffic.
 *
 * p4k's own redirects and clones reach these hooks too, and must not be taken for new frames. They carry a mark in
 * skb->cb (node.h), which says what the hook is to do:
 *
 *     mark        hook      action
 *     none        either    start the chain; at ingress, first look for a hand-over from XDP (ticket.h)
 *     FINISHED    either    nothing, since no pipeline is left to run
 *     RETURNED    ingress   the same, for a segment that is back from the splitter (split.h)
 *     COPY        egress    tail-call the pipeline that made this clone (copies.h, audit.h)
 *     SENT        egress    start the chain, and keep the frame's route (route.h)
 *     FROM_POD    ingress   start the egress chain, which another program's redirect had skipped
 *     FOR_POD     ingress   redirect into the pod, since that chain has now run
 */
#include <p4k/offloads.h>
#include <p4k/resize.h>
#include <p4k/split.h>
#include <p4k/ticket.h>

P4K_ARRAY(volatile u64, p4k_entries, P4K_MAX_INTERFACES * P4K_HOOKS);
P4K_ARRAY(volatile struct p4k_interface, p4k_hooked, P4K_MAX_INTERFACES);

/* How a frame comes to a chain. */
enum arrival { FROM_KERNEL, FROM_PIPELINE, FROM_POD_HOOK };

INLINE int return_to_pod(struct __sk_buff *skb)
{
	p4k_mark_delivered(skb, skb->ifindex);
	return bpf_redirect_peer(skb->ifindex, 0);
}

/* Opens a route if the frame needs one. A frame that a pipeline has sent here keeps its list of senders. */
INLINE void start_route(struct p4k_context *context, enum arrival arrival)
{
	u32 platform = p4k_hooked[p4k_config.slot].platform;
	if (likely(!platform && arrival == FROM_KERNEL))
		return;

	context->packet.state |= arrival == FROM_PIPELINE ? P4K_ROUTED : 0;
	struct p4k_route *route = p4k_open_route(context);
	if (route) {
		route->platform = platform;
		route->stage = arrival == FROM_POD_HOOK ? P4K_REDIRECTED : P4K_IN_CHAIN;
	}
}

/* Resets the per-CPU state and tail-calls the first pipeline. Returns only if there is none, or on failure. */
INLINE int start_chain(void *ctx, enum p4k_hook hook, enum arrival arrival)
{
	const int xdp = hook == P4K_HOOK_XDP;
	u32 first = p4k_entries[p4k_config.slot * P4K_HOOKS + hook];
	struct p4k_run run = { ctx, xdp };
	if (!first)
		goto no_chain;

	run.context = p4k_element(&p4k_context, 0);
	if (!run.context)
		return p4k_discard(run);

	struct p4k_packet_state *packet = &run.context->packet;
	packet->extra_frames = packet->extra_bytes = 0;
	if (arrival != FROM_PIPELINE)
		packet->passes = 0;
	packet->flags = hook != P4K_HOOK_EGRESS ? 0 : P4K_OUTBOUND | (arrival == FROM_POD_HOOK ? 0 : P4K_AT_EGRESS);
	packet->state = xdp || p4k_backlog_is_empty() ? 0 : P4K_BACKLOG_IN_USE;
	start_route(run.context, arrival);

	if (xdp && P4K_KERNEL_FIELD(ctx, P4K_XDP_HAS_FRAGS))
		packet->extra_bytes = bpf_xdp_get_buff_len(ctx) - P4K_LINEAR_BYTES(struct xdp_md, ctx);
	/* A copy that leaves through a tunnel can reach another hook while its parent is still copying. */
	if (!xdp && !run.context->depth && arrival != FROM_PIPELINE)
		run.context->copies_made = 0;

	if ((!xdp && p4k_undo_offloads(ctx, packet)) || p4k_enter(run, first))
		return p4k_discard(run);

no_chain:
	if (xdp)
		return XDP_PASS;
	return arrival == FROM_POD_HOOK ? return_to_pod(ctx) : TC_NEXT;
}

/* Looks for the stub of a hand-over from XDP. If there is one, returns 1 and fills in `stub` and `place`. */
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

/* The TC half of a hand-over (ticket.h): restores the frame and its state, and tail-calls its pipeline. A frame that
 * waited so long that its ticket was reused is dropped. */
INLINE int redeem(struct __sk_buff *skb, struct p4k_stub stub, enum p4k_xdp2tc place)
{
	struct p4k_run run = { skb, 0, p4k_element(&p4k_context, 0) };
	struct p4k_ticket *ticket = p4k_element(&p4k_tickets, stub.ticket);
	if (!run.context || !ticket || !stub.nonce || ticket->nonce != stub.nonce)
		return TC_DROP;

	u32 ethernet[4];
	__builtin_memcpy(ethernet, &ticket->addresses, sizeof(ethernet));
	run.context->packet = ticket->packet;

	/* The nonce is checked again after the copy, in case the issuing CPU began to reuse the ticket meanwhile. */
	if (__sync_val_compare_and_swap(&ticket->nonce, stub.nonce, 0) != stub.nonce)
		return TC_DROP;

	run.context->packet.flags = P4K_RESHAPED;
	run.context->packet.extra_bytes = 0;
	run.context->ticket = stub.ticket;
	run.context->copies_made = 0;

	long failed;
	if (place == P4K_XDP2TC_META) {
		failed = p4k_undo_offloads(skb, &run.context->packet);
	} else if (place == P4K_XDP2TC_HEAD) {
		failed = p4k_tc_resize(skb, -P4K_ETHERNET_BYTES);
	} else {
		failed = bpf_skb_store_bytes(skb, 0, ethernet, P4K_ETHERNET_BYTES, 0);
	}

	const struct p4k_packet_state *packet = &run.context->packet;
	if (failed || (packet->state & P4K_ROUTED && !p4k_restore_route(run.context, packet->stash)))
		return TC_DROP;

	const struct p4k_route *route = p4k_route(run.context);
	if (route && packet->resume == 1 + P4K_HAND_OVER_TO_SEND) {
		p4k_set_mark(skb, P4K_MARK_SENT);
		return bpf_redirect(route->destination.target, 0);
	}

	p4k_tail_call(run, packet->program);
	return TC_DROP;
}

/* A veth sets skb->pkt_type before its XDP program runs. If the program then writes the veth's own address as the
 * destination, the frame stays PACKET_OTHERHOST, and the IP stack would drop it. */
INLINE void correct_packet_type(struct __sk_buff *skb)
{
	u64 own = p4k_hooked[p4k_config.slot].mac;
	u64 destination = 0;

	if (own && skb->pkt_type != P4K_PACKET_HOST && !bpf_skb_load_bytes(skb, 0, &destination, 6) && destination == own)
		bpf_skb_change_type(skb, P4K_PACKET_HOST);
}

SEC("xdp") int p4k_hook_xdp(struct xdp_md *xdp)
{
	return start_chain(xdp, P4K_HOOK_XDP, FROM_KERNEL);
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
	if (mark == P4K_MARK_FOR_POD)
		return return_to_pod(skb);
	if (mark == P4K_MARK_FROM_POD)
		return start_chain(skb, P4K_HOOK_EGRESS, FROM_POD_HOOK);

	if (find_stub(skb, &stub, &place))
		return redeem(skb, stub, place);
	correct_packet_type(skb);
	return start_chain(skb, P4K_HOOK_INGRESS, FROM_KERNEL);
}

SEC("tc") int p4k_hook_out(struct __sk_buff *skb)
{
	u32 mark = p4k_take_mark(skb);
	if (mark == P4K_MARK_COPY) {
		struct p4k_run run = { skb, 0, p4k_element(&p4k_context, 0) };
		if (run.context)
			p4k_tail_call(run, run.context->packet.program);
		return TC_DROP;
	}

	p4k_mark_delivered(skb, skb->ifindex);

	if (mark == P4K_MARK_FINISHED)
		return TC_NEXT;
	return start_chain(skb, P4K_HOOK_EGRESS, mark == P4K_MARK_SENT ? FROM_PIPELINE : FROM_KERNEL);
}

/* At the ingress of the veth's end inside the pod. `bpf_redirect_peer`, with which some CNIs deliver, skips the
 * egress hook of the node's end. Such a frame goes back there, since a pipeline's ports are the node's interfaces. */
SEC("tc") int p4k_hook_pod(struct __sk_buff *skb)
{
	u32 interface = p4k_hooked[p4k_config.slot].guarded;
	if (!interface || p4k_is_delivered(skb, interface) || !p4k_entries[p4k_config.slot * P4K_HOOKS + P4K_HOOK_EGRESS])
		return TC_NEXT;

	/* Marked as delivered now, so that this hook lets it in however it comes back. */
	p4k_mark_delivered(skb, interface);
	p4k_set_mark(skb, P4K_MARK_FROM_POD);
	return bpf_redirect_peer(skb->ifindex, 0);
}

/* The loader puts these in the slots of removed pipelines; see P4K_DIRECT_PROGRAMS. */
SEC("xdp") int p4k_retired_xdp(struct xdp_md *xdp)
{
	return XDP_DROP;
}

SEC("tc") int p4k_retired_tc(struct __sk_buff *skb)
{
	return TC_DROP;
}
