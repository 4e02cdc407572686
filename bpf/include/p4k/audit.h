/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* `enforcement: Audit`. The pipeline passes every frame on untouched, and runs on a clone instead. What it does to the
 * clone is counted, and the clone is then dropped. */
#pragma once
#include "frame.h"
#include "route.h"

/* Only the headers of a GSO batch are hashed, since a program that changes more has the batch split. */
#define P4K_DIGESTED_BYTES_OF_BATCH 512

/* Runs the pipeline's TC program on a clone, as copies.h does. If cloning fails, the frame is not audited. */
NOINLINE int p4k_run_on_clone(struct __sk_buff *skb)
{
	struct p4k_context *context = p4k_element(&p4k_context, 0);
	if (!context || context->depth >= P4K_MAX_DEPTH)
		return 1;

	struct p4k_packet_state original = context->packet;
	context->packet.flags |= P4K_AT_EGRESS;
	context->packet.state = original.state & ~P4K_ROUTED | P4K_AUDITED;
	context->packet.program = p4k_config.slot;

	context->depth++;
	p4k_set_mark(skb, P4K_MARK_COPY);
	bpf_clone_redirect(skb, skb->ifindex, 0);
	p4k_take_mark(skb);
	context->depth--;

	context->packet = original;
	return 0;
}

struct p4k_digesting {
	struct __sk_buff *skb;
	struct p4k_context *context;
	u64 hash;
};

static long p4k_digest_chunk(u32 index, struct p4k_digesting *digesting)
{
	u8 *chunk = digesting->context->bounce;
	const u32 size = sizeof(digesting->context->bounce);
	volatile u64 *words = (u64 *)chunk;
	u32 at = index * size;

	for (u32 word = 0; word < size / 8; word++)
		words[word] = 0;
	p4k_skb_load(digesting->skb, at, chunk, P4K_BOUNDED(digesting->skb->len - at, size));

	u64 hash = digesting->hash;
	for (u32 word = 0; word < size / 8; word++) {
		hash = (hash ^ words[word]) * 0x9e3779b97f4a7c15;
		hash ^= hash >> 32;
	}
	digesting->hash = hash;
	return 0;
}

/* A hash of the frame's length and bytes. */
NOINLINE u32 p4k_digest(struct __sk_buff *skb)
{
	struct p4k_digesting digesting = { skb, p4k_element(&p4k_context, 0), skb->len };
	if (!digesting.context)
		return 0;

	u32 length = skb->len;
	if (skb->gso_size && length > P4K_DIGESTED_BYTES_OF_BATCH)
		length = P4K_DIGESTED_BYTES_OF_BATCH;

	const u32 size = sizeof(digesting.context->bounce);
	bpf_loop((length + size - 1) / size, p4k_digest_chunk, &digesting, 0);
	return digesting.hash;
}

/* Hashes the frame before the pipeline runs, for `p4k_was_changed` to compare with afterwards. */
INLINE void p4k_note_digest(struct p4k_run run)
{
	struct p4k_route *route = p4k_route(run.context);
	if (route)
		route->digest = p4k_digest(run.ctx);
}

INLINE int p4k_was_changed(struct p4k_run run)
{
	struct p4k_route *route = p4k_route(run.context);
	return route && route->digest != p4k_digest(run.ctx);
}

/* Whether the frame is the clone that an audited pipeline runs on. Such a pipeline has no XDP program. */
INLINE int p4k_is_audited(struct p4k_run run)
{
	return !run.xdp && p4k_role.is_audit && run.context->packet.state & P4K_AUDITED;
}
