/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Runs a pipeline once for a whole batch (GSO or GRO), if it treats all the segments alike. A single frame with
 * an unfinished checksum is a batch of one.
 *
 * Segments differ in their payload, IPv4 identification, TCP sequence number and checksums, and the last one also
 * in its lengths and in TCP's FIN and PSH. So the pipeline runs on two samples (sample.h): copies of the headers,
 * one as the last segment would have them and one for the rest. Bytes that vary between segments carry a label.
 * For a TCP batch with 54 bytes of headers, 4,000 of payload and a gso_size of 1,448:
 *
 *     skb         | headers | 1,448 | 1,448 | 1,104 |
 *     P4K_FIRST   stands for 2 frames of 1,502 bytes
 *     P4K_LAST    stands for 1 frame of 1,158 bytes
 *
 * These runs have no side effects: uses of counters and meters are only recorded. The batch stays whole if:
 *
 *   1. Both runs end alike, and no labelled value decided anything.
 *   2. The kernel's segmentation can produce the headers that they wrote (segments.h).
 *   3. Each meter has tokens for all the segments.
 *
 * The skb then gets the new headers (reshape.h), and the counters are added up. Otherwise nothing has happened
 * yet, and the skb is split (split.h). So a router that decrements the TTL runs twice for a batch of any size,
 * while a program that branches on the sequence number runs on each segment.
 */
#pragma once
#include "reshape.h"
#include "verdict.h"

enum p4k_charge { P4K_TAKE_TOKENS, P4K_RETURN_TOKENS, P4K_COUNT };

/* The compiler generates these two. `p4k_run_sample` returns nonzero if the batch must be split, and `p4k_charge` if a
 * meter lacks tokens. Generated functions are weak so that LLVM passes even unused arguments, as the verifier requires. */
INLINE int p4k_run_sample(struct p4k_sample *sample, enum p4k_layout layout);
__attribute__((weak)) NOINLINE int p4k_charge(struct p4k_use *use, u32 frames, u32 charge);

/* Global, so that the verifier checks it once. */
NOINLINE int p4k_charge_meter(struct p4k_meter *meter, u32 colour, u32 cost, u32 charge)
{
	if (!meter || charge == P4K_COUNT)
		return 0;
	if (charge == P4K_TAKE_TOKENS)
		return !p4k_take_tokens(meter, colour, cost);
	p4k_return_tokens(meter, colour, cost);
	return 0;
}

NOINLINE u32 p4k_charge_each_use(struct p4k_sample *sample, u32 count, u32 charge)
{
	if (!sample)
		return 0;
	if (!sample->frames)
		return count;

#pragma nounroll
	for (u32 done = 0; done < P4K_MAX_USES; done++) {
		if (done >= count || p4k_charge(&sample->uses[P4K_WITHIN(done, P4K_MAX_USES)], sample->frames, charge))
			return done;
	}
	return P4K_MAX_USES;
}

/* Charges a sample's first `count` uses, and stops at one that fails. Returns how many it has charged. */
INLINE u32 p4k_charge_uses(struct p4k_sample *sample, u32 count, u32 charge)
{
	return count ? p4k_charge_each_use(sample, count, charge) : 0;
}

/* Takes the tokens for every segment, or none. Returns 0 on success. */
INLINE int p4k_pay_meters(struct p4k_sample *first, struct p4k_sample *last)
{
	u32 paid = p4k_charge_uses(first, first->use_count, P4K_TAKE_TOKENS);

	if (paid == first->use_count) {
		u32 paid_last = p4k_charge_uses(last, last->use_count, P4K_TAKE_TOKENS);
		if (paid_last == last->use_count)
			return 0;
		p4k_charge_uses(last, paid_last, P4K_RETURN_TOKENS);
	}
	p4k_charge_uses(first, paid, P4K_RETURN_TOKENS);
	return 1;
}

/* Runs the pipeline on the samples. Returns 0 if the runs agree. */
INLINE int p4k_run_samples(struct __sk_buff *skb, struct p4k_batch *batch)
{
	struct p4k_sample *first = &batch->samples[P4K_FIRST];
	struct p4k_sample *last = &batch->samples[P4K_LAST];

	if (p4k_make_sample(skb, batch, P4K_FIRST) || p4k_run_sample(first, p4k_layout_of(&batch->before)))
		return 1;

	/* A single frame needs the second run only to check how its checksum was patched. */
	if (!first->is_of_batch && !first->is_deeply_edited) {
		last->is_edited = last->is_deeply_edited = last->use_count = 0;
		return 0;
	}

	if (p4k_make_sample(skb, batch, P4K_LAST) || p4k_run_sample(last, p4k_layout_of(&batch->before)))
		return 1;
	return first->ending != last->ending || first->operand != last->operand || first->service != last->service;
}

INLINE int p4k_is_deeply_edited(const struct p4k_batch *batch)
{
	return batch->samples[P4K_FIRST].is_deeply_edited | batch->samples[P4K_LAST].is_deeply_edited;
}

INLINE int p4k_must_be_edited(const struct p4k_batch *batch)
{
	const struct p4k_sample *first = &batch->samples[P4K_FIRST];
	return first->ending != P4K_ENDS_IN_DROP && (first->is_edited || batch->samples[P4K_LAST].is_edited);
}

/* Returns 0 if the batch can go whole to where the program has sent it. */
NOINLINE int p4k_check_destination(struct __sk_buff *skb, struct p4k_batch *batch)
{
	const struct p4k_context *context = p4k_element(&p4k_context, 0);
	if (!batch || !context)
		return 1;

	struct p4k_sample *first = &batch->samples[P4K_FIRST];
	const struct p4k_route *route = context->packet.state & P4K_ROUTED ? p4k_route(context) : NULL;
	struct p4k_port port = {};

	if (first->ending == P4K_ENDS_IN_SEND) {
		port = p4k_port(first->operand);
		if (port.kind == P4K_PORT_NONE && first->operand == P4K_PORT_CPU)
			return 1;
	} else if (first->ending == P4K_ENDS_IN_PASS_ON && route && route->stage == P4K_LEAVING_TENANT) {
		port = route->destination;
	} else if (first->ending == P4K_ENDS_IN_PASS_ON && context->packet.flags & P4K_OUTBOUND && first->is_resized) {
		u32 mtu = p4k_mtu_of(skb, 0);
		port.mtu = mtu < P4K_MAX_IP_LENGTH ? mtu : P4K_MAX_IP_LENGTH;
	}

	if (port.flags & P4K_PORT_WIRE_FRAMES)
		return 1;

	/* An oversized batch is split and its segments are dropped one by one, since the last may fit the MTU. */
	if (port.mtu && first->length > p4k_longest_frame(port.mtu, *p4k_field(first, P4K_ADDRESS_BYTES)))
		return 1;
	return p4k_must_be_edited(batch) && !p4k_can_reshape(batch, !p4k_node->has_nic || port.flags & P4K_PORT_VETH);
}

/* Returns 0 if the batch stays whole, and has then paid its meters. Otherwise nothing has changed. */
NOINLINE int p4k_try_batch(struct __sk_buff *skb, struct p4k_batch *batch)
{
	struct p4k_run run = { skb, 0, p4k_element(&p4k_context, 0) };
	if (!batch || !run.context)
		return 1;

	struct p4k_packet_state *packet = &run.context->packet;
	p4k_probe_checksum(run, 0);
	int is_unfinished = packet->state & P4K_CHECKSUM_UNFINISHED;
	if (p4k_read_batch(skb, batch, is_unfinished))
		return 1;

	packet->extra_frames = batch->segments - 1;
	packet->extra_bytes = packet->extra_frames * batch->before.end;

	if (packet->state & P4K_BACKLOG_IN_USE && p4k_must_follow(skb, packet->hop))
		return 1;
	if (p4k_port(packet->ingress_port & ~P4K_FROM_HOST).flags & P4K_PORT_WIRE_FRAMES || p4k_run_samples(skb, batch))
		return 1;

	/* A batch without CHECKSUM_PARTIAL keeps each segment's own headers, which BPF cannot edit. */
	if (p4k_must_be_edited(batch)) {
		if (!is_unfinished || (p4k_is_deeply_edited(batch) ? p4k_merge_samples(skb, batch) : p4k_merge_addresses(batch)))
			return 1;
	}

	return p4k_check_destination(skb, batch) ||
	       p4k_pay_meters(&batch->samples[P4K_FIRST], &batch->samples[P4K_LAST]);
}

/* Does to the batch what the runs did to the samples. Returns 0 on success. */
NOINLINE int p4k_commit_batch(struct __sk_buff *skb, struct p4k_batch *batch)
{
	struct p4k_run run = { skb, 0, p4k_element(&p4k_context, 0), .is_batch = 1 };
	if (!batch || !run.context)
		return 1;

	struct p4k_packet_state *packet = &run.context->packet;
	struct p4k_sample *first = &batch->samples[P4K_FIRST];
	struct p4k_sample *last = &batch->samples[P4K_LAST];

	p4k_count_arrival(run);
	if (p4k_role.is_audit)
		p4k_note_digest(run);

	p4k_charge_uses(first, first->use_count, P4K_COUNT);
	p4k_charge_uses(last, last->use_count, P4K_COUNT);

	if (!p4k_must_be_edited(batch))
		return 0;

	packet->flags |= first->is_resized * P4K_RESHAPED | first->is_ethernet_written * P4K_ETHERNET_WRITTEN;
	if (!p4k_is_deeply_edited(batch))
		return bpf_skb_store_bytes(skb, 0, p4k_byte(first, 0), P4K_ADDRESS_BYTES, 0) != 0;

	if (batch->after.outer.ip != batch->before.outer.ip)
		packet->flags |= P4K_RESHAPED;
	packet->extra_bytes = packet->extra_frames * batch->after.end;
	return p4k_reshape(skb, batch);
}

/* The batch program, which `p4k_admit` or the previous hop's batch program tail-calls. */
SEC("tc") int p4k_tc_batch(struct __sk_buff *skb)
{
	struct p4k_run run = { skb, 0, p4k_element(&p4k_context, 0), .is_batch = 1 };
	struct p4k_batch *batch = p4k_element(&p4k_batch, 0);
	if (!run.context || !batch)
		return TC_DROP;

	const struct p4k_sample *first = &batch->samples[P4K_FIRST];
	u32 outcome = P4K_PASSES;
	u32 skip = 0;

	if (!p4k_steps_aside(run)) {
		if (p4k_try_batch(skb, batch))
			return p4k_split(skb, 0);

		if (p4k_commit_batch(skb, batch))
			outcome = P4K_FAILED(P4K_DROP_KERNEL);
		else if (first->ending == P4K_ENDS_IN_DROP)
			outcome = P4K_FAILED(first->operand);
		else if (first->ending == P4K_ENDS_IN_SEND)
			outcome = p4k_send(run, first->operand, first->service);
		else
			skip = first->operand;
	}

	if (outcome == P4K_PASSES)
		outcome = p4k_pass_on(run, skip);
	return P4K_HAS_FAILED(outcome) ? p4k_drop(run, outcome) : outcome;
}
