/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Adding and removing bytes at the front of a frame. The bytes that stay keep their distance from its end. */
#pragma once
#include "frame.h"

/* An Ethernet header and eight tags: the most that the kernel may take for the link layer. */
#define P4K_LINK_BYTES 48
/* Enough for what the kernel insists that an IP packet has after the link layer. */
#define P4K_PADDING_BYTES (P4K_LINK_BYTES + 40)

/* `bpf_skb_adjust_room` works only if skb->protocol is IPv4 or IPv6. BPF cannot write that field, but popping a VLAN
 * tag sets it to the EtherType behind the tag. So this pushes a tag, writes IPv4 behind it, and pops it. The frame's
 * own EtherType is lost, and the caller must put it back. */
INLINE long p4k_pose_as_ip(struct __sk_buff *skb)
{
	u16 ip = P4K_IPV4;
	/* The first push only fills skb->vlan_tci; the second moves that tag into the frame. */
	return bpf_skb_vlan_push(skb, P4K_VLAN, 0) || bpf_skb_vlan_push(skb, P4K_VLAN, 0) ||
	       bpf_skb_store_bytes(skb, 16, &ip, 2, 0) || bpf_skb_vlan_pop(skb) || bpf_skb_vlan_pop(skb);
}

INLINE long p4k_adjust_room(struct __sk_buff *skb, s32 growth)
{
	return bpf_skb_adjust_room(skb, growth, BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_FIXED_GSO);
}

/* Resizes any frame, and pads one that would be shorter than an Ethernet header. Returns 0 on success. Global, so that
 * the verifier checks it once. */
NOINLINE int p4k_tc_resize(struct __sk_buff *skb, s32 growth)
{
	struct p4k_context *context = p4k_element(&p4k_context, 0);
	if (!context)
		return 1;

	context->packet.flags |= P4K_RESHAPED;
	u32 length = skb->len + growth;
	if ((s32)length < P4K_ETHERNET_BYTES) {
		length = P4K_ETHERNET_BYTES;
		if (bpf_skb_change_tail(skb, length - growth, 0))
			return 1;
	}

	/* The kernel opens or closes the gap behind the link layer, so the bytes before it need putting back. */
	u32 from = growth < 0 ? -growth : 0, to = growth < 0 ? 0 : growth;
	u64 kept = P4K_BOUNDED(length - to, P4K_LINK_BYTES);
	if (p4k_skb_load(skb, from, context->bounce, kept))
		return 1;

	if (skb->protocol != P4K_IPV4 && skb->protocol != P4K_IPV6 && p4k_pose_as_ip(skb))
		return 1;

	/* The helper refuses a frame that is too short for an IP header, so pad it, try again, and trim it. */
	if (p4k_adjust_room(skb, growth) &&
	    (bpf_skb_change_tail(skb, skb->len + P4K_PADDING_BYTES, 0) || p4k_adjust_room(skb, growth) ||
	     bpf_skb_change_tail(skb, length, 0)))
		return 1;

	return p4k_skb_store(skb, to, context->bounce, kept, 0) != 0;
}
