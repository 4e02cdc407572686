/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* How a pipeline resizes a frame: by a shortcut if one fits, and otherwise as resize.h does.
 *
 * Hooks must not use this, since the kernel unclones every skb before it runs a program that writes frames directly.
 */
#pragma once
#include "resize.h"

/* A full frame at the usual MTU, with two tags. */
#define P4K_MAX_SHIFTED_BYTES 1522
#define P4K_NOT_SHIFTED 2

MAP(p4k_shifted, BPF_MAP_TYPE_PERCPU_ARRAY, 4, P4K_MAX_SHIFTED_BYTES, 1, 0);

/* Takes `bytes` off the front by copying the rest forwards and cutting the end. That is three helper calls, where posing
 * as IP makes it eight. Returns 0 on success, and P4K_NOT_SHIFTED if it has left the frame as it was. */
NOINLINE int p4k_shift_forwards(struct __sk_buff *skb, u32 bytes)
{
	struct p4k_context *context = p4k_element(&p4k_context, 0);
	u8 *buffer = p4k_element(&p4k_shifted, 0);
	u32 length = skb->len - bytes;
	if (!context || !buffer || length < P4K_LINK_BYTES || length > P4K_MAX_SHIFTED_BYTES)
		return P4K_NOT_SHIFTED;

	u64 kept = P4K_BOUNDED(length, P4K_MAX_SHIFTED_BYTES);
	if (p4k_skb_load(skb, bytes, buffer, kept) || bpf_skb_change_tail(skb, length, 0))
		return P4K_NOT_SHIFTED;

	context->packet.flags |= P4K_RESHAPED;
	return p4k_skb_store(skb, 0, buffer, kept, 0) != 0;
}

/* The fast path, for an IP frame that is long enough: one helper call instead of four. */
INLINE int p4k_tc_resize_directly(struct p4k_run run, s32 growth)
{
	struct __sk_buff *skb = run.ctx;
	u32 from = growth < 0 ? -growth : 0, to = growth < 0 ? 0 : growth;
	u64 *link, *kept = (u64 *)run.context->bounce;

	if (unlikely(skb->protocol != P4K_IPV4 && skb->protocol != P4K_IPV6)) {
		int outcome = growth < 0 ? p4k_shift_forwards(skb, from) : P4K_NOT_SHIFTED;
		if (outcome == P4K_NOT_SHIFTED)
			goto in_general;
		return outcome;
	}

	P4K_MOVING_WINDOW(struct __sk_buff, link, run, from, P4K_LINK_BYTES, in_general);
#pragma unroll
	for (int word = 0; word < P4K_LINK_BYTES / 8; word++)
		kept[word] = link[word];

	if (unlikely(p4k_adjust_room(skb, growth)))
		goto in_general;
	run.context->packet.flags |= P4K_RESHAPED;

	P4K_MOVING_WINDOW(struct __sk_buff, link, run, to, P4K_LINK_BYTES, not_linear);
#pragma unroll
	for (int word = 0; word < P4K_LINK_BYTES / 8; word++)
		link[word] = kept[word];
	return 0;

not_linear:
	return p4k_skb_store(skb, to, kept, P4K_LINK_BYTES, 0) != 0;
in_general:
	return p4k_tc_resize(skb, growth);
}

/* Returns 0 on success. Where XDP fails, for lack of headroom or because the frame needs padding, TC can go on. */
INLINE int p4k_resize(struct p4k_run run, s32 growth)
{
	return run.xdp ? bpf_xdp_adjust_head(run.ctx, -growth) != 0 : p4k_tc_resize_directly(run, growth);
}
