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
INLINE s32 p4k_pseudo_sum(struct p4k_run run, const struct p4k_pending *pending, u32 transport, u32 ip_bytes)
{
	u32 *ip, start = transport - ip_bytes;
	u64 sum = (u64)__builtin_bswap32(pending->transport_bytes) + P4K_BE16(pending->protocol);
	P4K_MOVING_WINDOW(struct __sk_buff, ip, run, start, 20, absent);
	if (*(u8 *)ip == 0x40 + ip_bytes / 4)
		return p4k_fold16(sum + ip[3] + ip[4]);
	if (*(u8 *)ip >> 4 != 6)
		return -1;
	P4K_MOVING_WINDOW(struct __sk_buff, ip, run, start, 40, absent);
#pragma unroll
	for (int word = 2; word < 10; word++)
		sum += ip[word];
	return p4k_fold16(sum);
absent:
	return -1;
}

/* The kernel keeps an unfinished checksum, and so all before it, within reach of a window. */
NOINLINE int p4k_tc_find_pending(struct __sk_buff *skb)
{
	struct p4k_run run = { skb, 0, p4k_element(&p4k_context, 0) };
	if (!run.context)
		return 0;
	run.context->trip.flags |= P4K_CHECKSUM_SOUGHT;
	run.context->trip.pending.transport_bytes = 0;

	u16 *field;
	u32 offset = 12;
#pragma nounroll
	for (;; offset += 4) {
		if (offset > 12 + 2 * 4)
			return 0;
		P4K_MOVING_WINDOW(struct __sk_buff, field, run, offset, 12, none);
		if (*field != P4K_BE16(0x8100) && *field != P4K_BE16(0x88a8))
			break;
	}
	const u8 *ip = (u8 *)(field + 1);
	int is_ipv4 = ip[0] >> 4 == 4;
	struct p4k_pending pending = { .ip_bytes = is_ipv4 ? (ip[0] & 15) * 4 : 40, .protocol = is_ipv4 ? ip[9] : ip[6] };
	if (pending.protocol != P4K_IP_TCP && pending.protocol != P4K_IP_UDP)
		return 0;
	u32 transport = offset + 2 + pending.ip_bytes;
	pending.transport_bytes = skb->len - transport;
	s32 sum = p4k_pseudo_sum(run, &pending, transport, pending.ip_bytes);
	P4K_MOVING_WINDOW(struct __sk_buff, field, run, p4k_checksum_offset(&pending, transport), 2, none);
	/* In a tunnel the unfinished checksum is the inner one, and the outer one is no pseudo-header's sum. */
	if (*field == sum && p4k_checksum_is_unfinished(run))
		run.context->trip.pending = pending;
none:
	return 0;
}

NOINLINE int p4k_tc_repair_pending(struct __sk_buff *skb)
{
	struct p4k_run run = { skb, 0, p4k_element(&p4k_context, 0) };
	if (!run.context)
		return 0;
	struct p4k_pending *pending = &run.context->trip.pending;
	u32 transport = skb->len - pending->transport_bytes;
	s32 sum = p4k_pseudo_sum(run, pending, transport, pending->ip_bytes);
	/* The program may have translated between IPv4 and IPv6. */
	if (sum < 0)
		sum = p4k_pseudo_sum(run, pending, transport, pending->ip_bytes == 40 ? 20 : 40);
	u16 *field;
	P4K_MOVING_WINDOW(struct __sk_buff, field, run, p4k_checksum_offset(pending, transport), 2, gone);
	if (sum >= 0)
		*field = sum;
gone:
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
