/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The programs on the far end of the splitter, where the segments of a GSO batch arrive. split.h has a picture.
 *
 * Ingress and egress each have two TC filters. The first (`p4k_split_in`, `p4k_split_copy`) tail-calls a pipeline.
 * The second (`p4k_split_back`) gets the frames for which the chain returned TC_NEXT.
 */
#include <p4k/offloads.h>
#include <p4k/split.h>

/* Restores the state that `p4k_split` put in skb->cb, and resumes the chain at the pipeline that asked for the
 * split. */
SEC("tc") int p4k_split_in(struct __sk_buff *skb)
{
	struct p4k_run run = { skb, 0, p4k_element(&p4k_context, 0) };
	u32 mark = p4k_take_mark(skb);

	/* A program of artifact format 1 ends its chain by redirecting the frame to this ingress again. */
	if (mark == P4K_MARK_FINISHED)
		return TC_NEXT;
	if (!run.context || (u8)mark != P4K_MARK_SPLIT || skb->gso_size)
		return TC_DROP;
	p4k_note_arrival(mark);

	union p4k_place place = { .word = skb->cb[P4K_CB_PLACE] };
	struct p4k_packet_state *packet = &run.context->packet;
	run.context->copies_made = 0;
	packet->extra_frames = packet->extra_bytes = 0;
	packet->passes = place.passes;
	packet->state = P4K_CHECKSUM_PROBED | place.is_audited * P4K_AUDITED;
	/* These make a segment leave in the same way as a frame of its flow that was not split. */
	packet->flags = P4K_SPLIT | place.is_reshaped * P4K_RESHAPED | place.is_outbound * (P4K_OUTBOUND | P4K_AT_EGRESS);
	if (p4k_undo_offloads(skb, packet))
		return TC_DROP;

	u32 priority = skb->cb[P4K_CB_PRIORITY];
	if (place.is_routed) {
		const struct p4k_stash *stash = p4k_restore_route(run.context, priority);
		if (!stash)
			return TC_DROP;
		priority = stash->priority;
	}
	skb->priority = priority;

	struct p4k_hop hop = p4k_hop(place.hop);
	packet->hop = place.hop;
	packet->ingress_port = hop.ingress_port;
	packet->path = place.is_for_controller ? P4K_TO_CONTROLLER : P4K_FROM_PORT;
	p4k_call_pipeline(run, hop.program);
	return TC_DROP;
}

/* Runs the egress stage for the copies of a segment, as an interface's egress hook does. */
SEC("tc") int p4k_split_copy(struct __sk_buff *skb)
{
	struct p4k_run run = { skb, 0, p4k_element(&p4k_context, 0) };

	if (run.context && p4k_take_mark(skb) == P4K_MARK_COPY)
		p4k_tail_call(run, run.context->packet.program);
	return TC_DROP;
}

/* Redirects a frame that has passed its whole chain back to the interface that it came from. */
SEC("tc") int p4k_split_back(struct __sk_buff *skb)
{
	union p4k_place place = { .word = skb->cb[P4K_CB_PLACE] };
	u32 interface = skb->cb[P4K_CB_INTERFACE];

	if (place.is_outbound) {
		/* The splitter took the frame for another host's, and the loopback would not correct that. */
		bpf_skb_change_type(skb, P4K_PACKET_HOST);
		p4k_set_mark(skb, P4K_MARK_FINISHED);
		return bpf_redirect(interface, 0);
	}

	/* A redirect to ingress goes through the backlog queue again, so later frames must still wait for it. */
	p4k_note_queued(skb, P4K_MARK_RETURNED, place.flow, 1);
	return bpf_redirect(interface, BPF_F_INGRESS);
}
