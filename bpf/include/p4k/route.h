/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* A frame's route: the pipelines that it must still pass through once one of them has sent it to a port.
 *
 * Say a tenant's switch S takes a frame from pod A and sends it to pod B. The platform's firewall P is on both
 * pods, and the tenant's firewall F is on B:
 *
 *     A's ingress chain     S (sends), (P)      P is skipped, like everything after a verdict
 *     A's platform chain    P                   a tenant cannot skip it, so it runs before the frame leaves
 *     B's egress chain      P, F, (S)           S has sent the frame, and so does not run again
 *
 * The route holds the destination meanwhile, and who has sent the frame. Most frames need none: it is set up by
 * the first link, by a port that other pipelines share, or by an interface that has a platform chain.
 */
#pragma once
#include "node.h"

#define P4K_MAX_SENDERS 16
/* A redirect from an egress hook recurses in the kernel, which allows eight levels. Copies use some of them too. */
#define P4K_MAX_DELIVERIES 4
#define P4K_STASHES_PER_CPU 1024
#define P4K_STASH_INDEX_BITS 22

/* Which kind of chain the frame is in. */
enum p4k_stage {
	/* In an interface's chain, at whose end the frame goes on as it would have. */
	P4K_IN_CHAIN,
	/* In a platform chain, at whose end it goes to the destination. */
	P4K_LEAVING_TENANT,
	/* In an egress chain that another program's redirect had skipped. At its end it goes back into the pod. */
	P4K_REDIRECTED,
};

struct p4k_route {
	struct p4k_port destination;
	/* The ids of the pipelines that have sent the frame, to a port or over a link. */
	u16 senders[P4K_MAX_SENDERS];
	/* The first hop of the interface's platform chain, or zero. */
	u16 platform;
	/* The hop after the pipeline that took the frame out of its chain, and whether that pipeline was a
	 * tenant's. */
	u16 resume;
	u8 is_tenants;
	/* The frame has left its chain over a link. */
	u8 is_linked;
	u8 stage;
	u8 class_of_service;
	u8 sender_count;
	/* How many senders there were when a tenant last sent the frame. Platform pipelines among those run again,
	 * since the tenant may have changed it. */
	u8 tenant_count;
	/* How often it has been sent to an interface. */
	u8 deliveries;
	/* A hash of the frame before an audited pipeline ran; see audit.h. */
	u32 digest;
} __attribute__((aligned(8)));

/* Saves a route while its frame waits in a queue, during which other frames use the per-CPU route. */
struct p4k_stash {
	struct p4k_route route;
	u32 token;
	u32 priority;
};

/* One for each generation of copies. */
MAP(p4k_routes, BPF_MAP_TYPE_PERCPU_ARRAY, 4, sizeof(struct p4k_route), P4K_MAX_DEPTH + 1, 0);
MAP(p4k_stashes, BPF_MAP_TYPE_ARRAY, 4, sizeof(struct p4k_stash), P4K_STASHES_PER_CPU, 0);
MAP(p4k_stashed, BPF_MAP_TYPE_PERCPU_ARRAY, 4, 4, 1, 0);

const volatile struct p4k_role p4k_role SEC(".rodata.role");

INLINE struct p4k_route *p4k_route(const struct p4k_context *context)
{
	return p4k_element(&p4k_routes, context->depth);
}

/* Returns the frame's route, and starts an empty one if it had none. */
INLINE struct p4k_route *p4k_open_route(struct p4k_context *context)
{
	struct p4k_route *route = p4k_route(context);

	if (route && !(context->packet.state & P4K_ROUTED)) {
		route->platform = route->is_linked = route->sender_count = route->tenant_count = route->deliveries = 0;
		route->stage = P4K_IN_CHAIN;
		context->packet.state |= P4K_ROUTED;
	}
	return route;
}

/* Gives a copy, which runs one generation deeper, its parent's route. Call it once `depth` is the copy's. */
INLINE void p4k_inherit_route(const struct p4k_context *context)
{
	struct p4k_route *own = p4k_route(context);
	const struct p4k_route *parents = p4k_element(&p4k_routes, context->depth - 1);

	if (context->packet.state & P4K_ROUTED && own && parents)
		*own = *parents;
}

/* Saves the present route in this CPU's ring, and returns a token for it. The route is lost if the CPU saves
 * P4K_STASHES_PER_CPU more before it is restored. */
NOINLINE u32 p4k_stash_route(u32 priority)
{
	struct p4k_context *context = p4k_element(&p4k_context, 0);
	u32 *stashed = p4k_element(&p4k_stashed, 0);
	if (!context || !stashed)
		return 0;

	u32 number = ++*stashed;
	u32 index = bpf_get_smp_processor_id() * P4K_STASHES_PER_CPU + number % P4K_STASHES_PER_CPU;
	struct p4k_stash *stash = p4k_element(&p4k_stashes, index);
	const struct p4k_route *route = p4k_route(context);
	if (!stash || !route)
		return 0;

	stash->token = index | number / P4K_STASHES_PER_CPU << P4K_STASH_INDEX_BITS;
	P4K_FORGET();
	stash->route = *route;
	stash->priority = priority;
	return stash->token;
}

/* Makes a stashed route the present one. Returns NULL if it is lost. */
INLINE const struct p4k_stash *p4k_restore_route(struct p4k_context *context, u32 token)
{
	const struct p4k_stash *stash = p4k_element(&p4k_stashes, token % (1 << P4K_STASH_INDEX_BITS));
	struct p4k_route *route = p4k_route(context);
	if (!stash || !route)
		return NULL;

	*route = stash->route;
	context->packet.state |= P4K_ROUTED;
	P4K_FORGET();
	return stash->token == token ? stash : NULL;
}

/* Whether this pipeline has sent the frame. */
NOINLINE int p4k_is_sender(void)
{
	struct p4k_context *context = p4k_element(&p4k_context, 0);
	const struct p4k_route *route = context ? p4k_route(context) : NULL;
	if (!route)
		return 0;

#pragma nounroll
	for (u32 at = 0; at < P4K_MAX_SENDERS && at < route->sender_count; at++) {
		if (route->senders[P4K_WITHIN(at, P4K_MAX_SENDERS)] == p4k_role.id &&
		    (!p4k_role.is_platform || at >= route->tenant_count))
			return 1;
	}
	return 0;
}

/* Notes that this pipeline is sending the frame. */
INLINE struct p4k_route *p4k_note_sender(struct p4k_context *context)
{
	struct p4k_route *route = p4k_open_route(context);
	if (!route)
		return NULL;

	if (!route->is_linked) {
		route->resume = context->packet.hop + 1;
		route->is_tenants = !p4k_role.is_platform;
	}

	route->senders[P4K_WITHIN(route->sender_count, P4K_MAX_SENDERS)] = p4k_role.id;
	route->sender_count++;
	if (route->is_tenants)
		route->tenant_count = route->sender_count;
	return route;
}

enum p4k_step { P4K_TRANSMIT, P4K_ENTER_NEXT_HOP, P4K_GIVE_UP };

/* Decides what follows when a pipeline sends the frame to an interface, whose record is `word` and `peer_mac`.
 * `is_arriving_there` says that the frame is in that interface's egress chain already. */
NOINLINE int p4k_route_to(u64 word, u64 peer_mac, u32 class_of_service, u32 is_arriving_there)
{
	struct p4k_context *context = p4k_element(&p4k_context, 0);
	struct p4k_route *route = context ? p4k_note_sender(context) : NULL;
	if (!route)
		return P4K_GIVE_UP;

	route->is_linked = 0;
	if (is_arriving_there && route->stage != P4K_LEAVING_TENANT) {
		context->packet.hop = route->resume - 1;
		return P4K_ENTER_NEXT_HOP;
	}

	route->destination = (struct p4k_port){ .word = word, .peer_mac = peer_mac };
	route->class_of_service = class_of_service;
	if (route->deliveries++ >= P4K_MAX_DELIVERIES)
		return P4K_GIVE_UP;
	if (!route->is_tenants || !route->platform)
		return P4K_TRANSMIT;

	route->stage = P4K_LEAVING_TENANT;
	context->packet.hop = route->platform - 1;
	return P4K_ENTER_NEXT_HOP;
}

/* The next hop for a frame that a pipeline passes on. That is `following`, unless the frame came over a link. A link's
 * chain has only one pipeline, so the frame then returns to those of the interface that it must not skip. */
INLINE u32 p4k_next_hop(struct p4k_context *context, u32 following)
{
	struct p4k_route *route = p4k_route(context);
	if (!route || !route->is_linked)
		return following;

	route->is_linked = 0;
	if (context->packet.flags & P4K_OUTBOUND && route->stage != P4K_LEAVING_TENANT)
		return route->resume;
	return route->is_tenants ? route->platform : 0;
}
