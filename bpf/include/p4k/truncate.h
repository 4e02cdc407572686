/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Cutting off the end of a frame, which only TC does. */
#pragma once
#include "resize.h"

#define P4K_MAX_CUT_HEADERS (sizeof(((struct p4k_context *)0)->bounce) - P4K_LINK_BYTES)

struct p4k_cut {
	struct __sk_buff *skb;
	u32 length;
};

static long p4k_try_cut(u32 slack, struct p4k_cut *cut)
{
	return cut->length + slack >= cut->skb->len || !bpf_skb_change_tail(cut->skb, cut->length + slack, 0);
}

/* `bpf_skb_change_tail` will not cut into the headers that the skb's offsets point at. So this cuts as much as it may.
 * It then saves the bytes to keep, takes the rest of the length off the front, and writes them back. */
NOINLINE int p4k_tc_truncate(struct __sk_buff *skb, u32 length)
{
	struct p4k_cut cut = { skb, length };
	bpf_loop(256, p4k_try_cut, &cut, 0);

	struct p4k_run run = { skb, 0, p4k_element(&p4k_context, 0) };
	if (!run.context || skb->len <= length || length > P4K_MAX_CUT_HEADERS)
		return 0;

	u8 *kept = run.context->bounce + P4K_LINK_BYTES;
	u64 bytes = P4K_BOUNDED(length, P4K_MAX_CUT_HEADERS);
	return p4k_skb_load(skb, 0, kept, bytes) || p4k_tc_resize(skb, length - skb->len) ||
	       p4k_skb_store(skb, 0, kept, bytes, 0);
}

INLINE void p4k_truncate(struct p4k_run run, u32 limit)
{
	u32 length = p4k_length(run), kept = limit < P4K_ETHERNET_BYTES ? P4K_ETHERNET_BYTES : limit;
	if (!limit || kept >= length)
		return;

	p4k_tc_truncate(run.ctx, kept);
	bpf_csum_level(run.ctx, BPF_CSUM_LEVEL_RESET);
}
