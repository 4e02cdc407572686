/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Cutting off the end of a frame. */
#pragma once
#include "frame.h"

struct p4k_cut {
	struct __sk_buff *skb;
	u32 length;
};

static long p4k_try_cut(u32 slack, struct p4k_cut *cut)
{
	return cut->length + slack >= cut->skb->len || !bpf_skb_change_tail(cut->skb, cut->length + slack, 0);
}

/* The kernel keeps the headers that it has located, and a checksum that it has yet to fill in. */
NOINLINE int p4k_tc_truncate(struct __sk_buff *skb, u32 length)
{
	struct p4k_cut cut = { skb, length };
	bpf_loop(256, p4k_try_cut, &cut, 0);
	return 0;
}

INLINE void p4k_truncate(struct p4k_run run, u32 limit)
{
	u32 length = p4k_length(run), kept = limit < P4K_ETHERNET_BYTES ? P4K_ETHERNET_BYTES : limit;
	if (!limit || kept >= length)
		return;
	if (run.xdp) {
		bpf_xdp_adjust_tail(run.ctx, kept - length);
		return;
	}
	p4k_tc_truncate(run.ctx, kept);
	run.context->trip.extra_frames = run.context->trip.extra_bytes = run.context->trip.pending.transport_bytes = 0;
}
