/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Gives a GSO batch new headers, with the helpers that keep the skb's offsets and gso_type right for segmentation. */
#pragma once
#include "resize.h"
#include "segments.h"

/* Removes the frame's VLAN tags, and sets skb->protocol to `type`. Returns 0 on success. */
INLINE long p4k_reset_link(struct __sk_buff *skb, u32 tags, u16 type)
{
	/* `bpf_skb_vlan_pop` ignores tags in the frame unless skb->protocol names one. Pushing twice sees to that. */
	u32 type_at = P4K_ADDRESS_BYTES + P4K_TAG_BYTES * (1 + tags);
	if (bpf_skb_vlan_push(skb, P4K_VLAN, 0) || bpf_skb_vlan_push(skb, P4K_VLAN, 0) ||
	    bpf_skb_store_bytes(skb, type_at, &type, 2, 0))
		return 1;
	return bpf_skb_vlan_pop(skb) || bpf_skb_vlan_pop(skb) || (tags > 0 && bpf_skb_vlan_pop(skb)) ||
	       (tags > 1 && bpf_skb_vlan_pop(skb));
}

INLINE u64 p4k_encapsulation_flags(const struct p4k_headers *headers)
{
	u64 flags = headers->outer.type == P4K_IPV4 ? BPF_F_ADJ_ROOM_ENCAP_L3_IPV4 : BPF_F_ADJ_ROOM_ENCAP_L3_IPV6;
	u64 link_bytes = headers->inner.ip - headers->inner.link;

	if (headers->outer.protocol == P4K_IP_UDP)
		flags |= BPF_F_ADJ_ROOM_ENCAP_L4_UDP;
	if (headers->outer.protocol == P4K_IP_GRE)
		flags |= BPF_F_ADJ_ROOM_ENCAP_L4_GRE;
	if (link_bytes)
		flags |= BPF_F_ADJ_ROOM_ENCAP_L2_ETH | BPF_F_ADJ_ROOM_ENCAP_L2(link_bytes);
	return flags;
}

/* Whether the helpers can make this change of headers. `stays_in_software` says that no NIC will get the frame. */
INLINE int p4k_can_reshape(const struct p4k_batch *batch, int stays_in_software)
{
	const struct p4k_headers *before = &batch->before;
	const struct p4k_headers *after = &batch->after;
	const struct p4k_layer *outer = &after->outer;

	if (p4k_is_tunnel(before) && p4k_is_tunnel(after))
		return after->end - after->inner.link == before->end - before->inner.link;

	/* An skb has one tunnel at most, whose IP header the helper takes to have no options. */
	if (p4k_is_tunnel(after))
		return !batch->is_encapsulated &&
		       outer->transport - outer->ip == (outer->type == P4K_IPV4 ? P4K_IPV4_BYTES : P4K_IPV6_BYTES);

	/* skb->encapsulation stays set after the tunnel is removed. TCP's GSO ignores that; UDP's and a NIC's do
	 * not. */
	if (p4k_is_tunnel(before))
		return stays_in_software && (batch->segments == 1 || after->inner.protocol == P4K_IP_TCP);
	return 1;
}

/* Returns 0 on success. */
NOINLINE int p4k_reshape(struct __sk_buff *skb, struct p4k_batch *batch)
{
	if (!batch)
		return 1;

	const struct p4k_headers *before = &batch->before;
	const struct p4k_headers *after = &batch->after;
	u32 link_bytes = before->outer.ip;
	s32 growth = (after->end - after->outer.ip) - (before->end - before->outer.ip);

	/* The helper adds and removes tunnels behind a bare Ethernet header, so tags come off first. */
	int changes_type = growth < 0 && after->outer.type != before->outer.type;
	int loses_tags = link_bytes > P4K_ETHERNET_BYTES && (growth || after->outer.ip < link_bytes);
	if (changes_type || loses_tags) {
		u32 tags = (link_bytes - P4K_ETHERNET_BYTES) / P4K_TAG_BYTES;
		if (p4k_reset_link(skb, tags, growth < 0 ? after->outer.type : before->outer.type))
			return 1;
		link_bytes = P4K_ETHERNET_BYTES;
	}

	u64 flags = BPF_F_ADJ_ROOM_FIXED_GSO | (growth > 0 ? p4k_encapsulation_flags(after) : 0);
	if (growth && bpf_skb_adjust_room(skb, growth, BPF_ADJ_ROOM_MAC, flags))
		return 1;
	if (after->outer.ip > link_bytes && bpf_skb_change_head(skb, after->outer.ip - link_bytes, 0))
		return 1;

	struct p4k_sample *sample = &batch->samples[P4K_LAST];
	u8 *frame = sample->bytes + P4K_WITHIN(sample->head, P4K_SAMPLE_POSITIONS);
	return p4k_skb_store(skb, 0, frame, P4K_BOUNDED(after->end, P4K_PAYLOAD_AT), 0) != 0;
}
