/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Resets skb->ip_summed after a program has edited a frame, so that the stack does not trust a stale checksum. */
#pragma once
#include "frame.h"

/* Returns 0 on success. The stack then checks the frame's checksums itself, as for a frame from a wire. */
NOINLINE int p4k_forget_checksums(struct __sk_buff *skb)
{
	/* CHECKSUM_UNNECESSARY means that a device has verified the bytes as they were before the edit. */
	bpf_csum_level(skb, BPF_CSUM_LEVEL_RESET);

	/* CHECKSUM_COMPLETE means that skb->csum is the sum of those bytes, and `bpf_csum_update` fails in any other
	 * state. Only a change of length makes the kernel discard the sum. */
	if (likely(bpf_csum_update(skb, 0) < 0))
		return 0;

	u32 length = skb->len;
	return bpf_skb_change_tail(skb, length + 1, 0) || bpf_skb_change_tail(skb, length, 0);
}

/* At ingress skb->csum does not cover the Ethernet header, so an edit there needs nothing. At egress it does. */
INLINE int p4k_after_edit(struct p4k_run run, u32 is_past_ethernet)
{
	if (!is_past_ethernet && !(run.context->packet.flags & P4K_AT_EGRESS))
		return 0;
	if (P4K_KERNEL_FIELD(run.ctx, P4K_SKB_IP_SUMMED) == P4K_CHECKSUM_NONE)
		return 0;
	return p4k_forget_checksums(run.ctx);
}
