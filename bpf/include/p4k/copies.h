/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Multicast and cloning. `bpf_clone_redirect` sends each copy to the egress hook of the current interface, which
 * tail-calls the pipeline's egress stage before the helper returns. So copies keep their order, need no interface of
 * their own, and can read what their parent saved in per-CPU maps. */
#pragma once
#include "verdict.h"

struct p4k_copying {
	struct __sk_buff *skb;
	struct p4k_context *context;
	void *replicas;
	struct p4k_packet_state parent;
	u8 path, class_of_service, floods;
};

/* The `bpf_loop` callback for one replica. Returns 1 to end the loop. */
static long p4k_make_copy(u32 index, struct p4k_copying *copying)
{
	struct p4k_run run = { copying->skb, 0, copying->context };
	struct p4k_packet_state *packet = &run.context->packet;
	const struct p4k_replica *replica = p4k_element(copying->replicas, index);
	if (!replica)
		return 1;

	/* Flooding leaves out the ingress port. An outbound frame's has P4K_FROM_HOST set, and so equals none. */
	if (copying->floods && replica->port == copying->parent.ingress_port)
		return 0;

	*packet = copying->parent;
	if (!p4k_port_exists(replica->port)) {
		p4k_drop(run, P4K_DROP_NO_PORT);
		return 0;
	}
	if (run.context->copies_made++ >= P4K_MAX_COPIES_PER_FRAME) {
		p4k_drop(run, P4K_DROP_LOOP);
		return 1;
	}

	p4k_inherit_route(run.context);
	packet->flags |= P4K_AT_EGRESS;
	packet->resume = 0;
	packet->path = copying->path;
	packet->program = p4k_config.slot + 1;
	packet->egress_port = replica->port;
	packet->instance = replica->instance;
	packet->truncate_to = replica->truncate_to;
	packet->class_of_service = copying->path == P4K_MULTICAST ? copying->class_of_service : replica->class_of_service;

	p4k_set_mark(copying->skb, P4K_MARK_COPY);
	if (bpf_clone_redirect(copying->skb, copying->skb->ifindex, 0) == -P4K_ENOMEM)
		p4k_drop(run, P4K_DROP_KERNEL);
	p4k_take_mark(copying->skb);
	return 0;
}

/* Makes a copy for each replica of a multicast group, a clone session or the flood set. */
NOINLINE int p4k_replicate(struct __sk_buff *skb, u32 kind, u32 id, u32 path, u32 class_of_service)
{
	u64 set = (u64)kind << 32 | id;
	struct p4k_context *context = p4k_element(&p4k_context, 0);
	void *replicas = bpf_map_lookup_elem(&p4k_replicas, &set);
	if (!context || !replicas)
		return 0;
	if (context->depth >= P4K_MAX_DEPTH)
		return p4k_drop((struct p4k_run){ skb, 0, context }, P4K_DROP_LOOP);

	struct p4k_copying copying = { skb, context, replicas, context->packet, path, class_of_service, kind == P4K_REPLICAS_FLOOD };
	context->depth++;
	bpf_loop(P4K_MAX_REPLICAS, p4k_make_copy, &copying, 0);
	context->depth--;
	context->packet = copying.parent;
	return 0;
}
