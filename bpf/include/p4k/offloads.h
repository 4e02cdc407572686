/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Prepares an skb for a pipeline: puts offloaded VLAN tags back into the frame, and notes whether it is a GSO
 * batch. */
#pragma once
#include "frame.h"

#define P4K_MAX_TAGS 8
#define P4K_TCP 6

/* Moves the VLAN tag from skb->vlan_tci back into the frame. Returns 0 on success. */
NOINLINE int p4k_restore_tags(struct __sk_buff *skb)
{
	u32 link[3 + P4K_MAX_TAGS] = {}, tags = 0;

	/* Each pop moves the frame's next tag into skb->vlan_tci, so that is empty only once all tags are popped. */
#pragma unroll
	for (int tag = 0; tag < P4K_MAX_TAGS; tag++) {
		if (!skb->vlan_present)
			break;
		link[3 + tag] = skb->vlan_proto | P4K_BE16(skb->vlan_tci) << 16;
		tags++;
		bpf_skb_vlan_pop(skb);
	}

	/* `bpf_skb_change_head` leaves the network header where it is, so GSO still works on the frame. */
	return skb->vlan_present || bpf_skb_load_bytes(skb, 0, link, P4K_ADDRESS_BYTES) ||
	       bpf_skb_change_head(skb, 4 * tags, 0) ||
	       p4k_skb_store(skb, 0, link, P4K_BOUNDED(P4K_ADDRESS_BYTES + 4 * tags, sizeof(link)), 0);
}

/* The bytes that each segment of a batch repeats, if it has no tag or tunnel in it. Programs of format 1 count by
 * this estimate; batch.h replaces it. */
NOINLINE int p4k_repeated_bytes(struct __sk_buff *skb)
{
	u8 ip[10] = {}, data_offset = 0;
	bpf_skb_load_bytes(skb, P4K_ETHERNET_BYTES, ip, sizeof(ip));

	int is_ipv4 = ip[0] >> 4 == 4;
	u32 transport = P4K_ETHERNET_BYTES + (is_ipv4 ? (ip[0] & 15) * 4 : 40);
	if ((is_ipv4 ? ip[9] : ip[6]) != P4K_TCP)
		return transport + 8;

	bpf_skb_load_bytes(skb, transport + 12, &data_offset, 1);
	return transport + (data_offset >> 4) * 4;
}

/* The same, with no helper call for TCP in IPv4 without options. */
INLINE u32 p4k_estimate_repeated_bytes(struct __sk_buff *skb)
{
	const u32 tcp = P4K_ETHERNET_BYTES + 20;
	u8 *frame;

	P4K_WINDOW(struct __sk_buff, frame, ((struct p4k_run){ skb }), 0, P4K_ETHERNET_BYTES + 20 + 20, in_general);
	if (frame[P4K_ETHERNET_BYTES] == 0x45 && frame[P4K_ETHERNET_BYTES + 9] == P4K_TCP)
		return tcp + (frame[tcp + 12] >> 4) * 4;
in_general:
	return p4k_repeated_bytes(skb);
}

/* Returns 0 on success. */
INLINE int p4k_undo_offloads(struct __sk_buff *skb, struct p4k_packet_state *packet)
{
	u32 segment = skb->gso_size, length = skb->len;
	if (segment) {
		packet->state |= P4K_BATCH;
		u32 repeated = p4k_estimate_repeated_bytes(skb);
		packet->extra_frames = length > repeated ? (length - repeated - 1) / segment : 0;
		packet->extra_bytes = packet->extra_frames * (repeated + 4 * skb->vlan_present);
	}

	if (likely(!skb->vlan_present))
		return 0;
	packet->flags |= P4K_RESHAPED;
	return p4k_restore_tags(skb);
}
