/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Keeps what the kernel knows of a finished frame's checksums true after a program has edited it. */
#pragma once
#include "frame.h"

/* Returns 0 on success. The stack then checks the frame's checksums itself, as for a frame from a wire. */
NOINLINE int p4k_forget_checksums(struct __sk_buff *skb)
{
	/* CHECKSUM_UNNECESSARY is a device's word for the bytes that it saw. */
	bpf_csum_level(skb, BPF_CSUM_LEVEL_RESET);

	/* CHECKSUM_COMPLETE is the sum of those bytes. Only a change of length makes the kernel discard it. */
	if (likely(bpf_csum_update(skb, 0) < 0))
		return 0;
	u32 length = skb->len;
	return bpf_skb_change_tail(skb, length + 1, 0) || bpf_skb_change_tail(skb, length, 0);
}

/* At ingress the kernel's sum starts behind the Ethernet header, and at egress it includes it. */
INLINE int p4k_after_edit(struct p4k_run run, u32 is_past_ethernet)
{
	if (!is_past_ethernet && !(run.context->packet.flags & P4K_AT_EGRESS))
		return 0;
	return p4k_forget_checksums(run.ctx);
}
