/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Keeps checksum offload working under a program that rewrites addresses.
 *
 * A frame from a local socket or from GRO holds only its pseudo-header's sum, and a device adds the rest.
 * A program that patches that as a whole checksum spoils it. So we note such a checksum before the first
 * edit, and after each one we store the sum of the pseudo-header as it then stands.
 */
#pragma once
#include "bits.h"
#include "frame.h"

enum { P4K_IP_TCP = 6, P4K_IP_UDP = 17 };

INLINE u32 p4k_checksum_offset(const struct p4k_pending *pending, u32 transport)
{
	return transport + (pending->protocol == P4K_IP_TCP ? 16 : 6);
}

/* In the frame's byte order; negative if no IP header of this size ends at `transport`. */
INLINE s32 p4k_pseudo_sum(struct __sk_buff *skb, const struct p4k_pending *pending, u32 transport, u32 ip_bytes)
{
	u32 ip[10] = {};
	u64 sum = (u64)__builtin_bswap32(pending->transport_bytes) + P4K_BE16(pending->protocol);
	if (transport < ip_bytes || bpf_skb_load_bytes(skb, transport - ip_bytes, ip, 20))
		return -1;
	if ((u8)ip[0] == 0x40 + ip_bytes / 4)
		return p4k_fold16(sum + ip[3] + ip[4]);
	if ((u8)ip[0] >> 4 != 6 || bpf_skb_load_bytes(skb, transport - ip_bytes, ip, 40))
		return -1;
#pragma unroll
	for (int word = 2; word < 10; word++)
		sum += ip[word];
	return p4k_fold16(sum);
}

NOINLINE int p4k_tc_find_pending(struct __sk_buff *skb)
{
	struct p4k_context *context = p4k_element(&p4k_context, 0);
	if (!context)
		return 0;
	context->trip.flags |= P4K_CHECKSUM_SOUGHT;
	context->trip.pending.transport_bytes = 0;
	if (!p4k_checksum_is_unfinished((struct p4k_run){ skb, 0, context }))
		return 0;

	u8 *link = context->bounce;
	u32 offset = 12;
	for (int tags = 0;; tags++, offset += 4) {
		if (tags > 2 || bpf_skb_load_bytes(skb, offset, link, 12))
			return 0;
		if (*(u16 *)link != P4K_BE16(0x8100) && *(u16 *)link != P4K_BE16(0x88a8))
			break;
	}
	const u8 *ip = link + 2;
	int is_ipv4 = ip[0] >> 4 == 4;
	struct p4k_pending pending = { .ip_bytes = is_ipv4 ? (ip[0] & 15) * 4 : 40, .protocol = is_ipv4 ? ip[9] : ip[6] };
	u32 transport = offset + 2 + pending.ip_bytes;
	pending.transport_bytes = skb->len - transport;
	/* In a tunnel the unfinished checksum is the inner one, and the outer one is no pseudo-header's sum. */
	if ((pending.protocol == P4K_IP_TCP || pending.protocol == P4K_IP_UDP) &&
	    !bpf_skb_load_bytes(skb, p4k_checksum_offset(&pending, transport), link, 2) &&
	    *(u16 *)link == p4k_pseudo_sum(skb, &pending, transport, pending.ip_bytes))
		context->trip.pending = pending;
	return 0;
}

NOINLINE int p4k_tc_repair_pending(struct __sk_buff *skb)
{
	struct p4k_context *context = p4k_element(&p4k_context, 0);
	if (!context)
		return 0;
	struct p4k_pending *pending = &context->trip.pending;
	u32 transport = skb->len - pending->transport_bytes;
	s32 sum = p4k_pseudo_sum(skb, pending, transport, pending->ip_bytes);
	/* The program may have translated between IPv4 and IPv6. */
	if (sum < 0)
		sum = p4k_pseudo_sum(skb, pending, transport, pending->ip_bytes == 40 ? 20 : 40);
	u16 field = sum;
	if (sum >= 0)
		bpf_skb_store_bytes(skb, p4k_checksum_offset(pending, transport), &field, 2, 0);
	return 0;
}

INLINE void p4k_before_edit(struct p4k_run run)
{
	if (!run.xdp && !(run.context->trip.flags & P4K_CHECKSUM_SOUGHT))
		p4k_tc_find_pending(run.ctx);
}

INLINE void p4k_after_edit(struct p4k_run run)
{
	if (!run.xdp && run.context->trip.pending.transport_bytes)
		p4k_tc_repair_pending(run.ctx);
}
