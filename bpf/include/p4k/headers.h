/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The headers that the kernel's segmentation walks and rewrites: Ethernet with tags, perhaps one tunnel, IP, and
 * TCP or UDP. Offsets count from the start of the frame. */
#pragma once
#include "sample.h"

enum {
	P4K_IP_HOP_OPTIONS = 0,
	P4K_IP_IPV4 = 4,
	P4K_IP_TCP = 6,
	P4K_IP_UDP = 17,
	P4K_IP_IPV6 = 41,
	P4K_IP_GRE = 47,
	P4K_IP_DESTINATION_OPTIONS = 60,
};

/* Where fields lie in their headers. */
enum {
	P4K_IPV4_LENGTH = 2,
	P4K_IPV4_ID = 4,
	P4K_IPV4_FRAGMENT = 6,
	P4K_IPV4_PROTOCOL = 9,
	P4K_IPV4_CHECKSUM = 10,
	P4K_IPV4_ADDRESSES = 12,
	P4K_IPV6_LENGTH = 4,
	P4K_IPV6_NEXT = 6,
	P4K_IPV6_ADDRESSES = 8,
	P4K_TCP_SEQUENCE = 4,
	P4K_TCP_OFFSET = 12,
	P4K_TCP_FLAGS = 13,
	P4K_TCP_CHECKSUM = 16,
	P4K_UDP_PORT = 2,
	P4K_UDP_LENGTH = 4,
	P4K_UDP_CHECKSUM = 6,
};

#define P4K_IPV4_BYTES 20
#define P4K_IPV6_BYTES 40
#define P4K_TCP_BYTES 20
#define P4K_TCP_TIMESTAMPS_BYTES 12
#define P4K_UDP_BYTES 8
#define P4K_MAX_IP_LENGTH 0xffff
/* As a tunnel's protocol: an Ethernet frame follows. */
#define P4K_ETHERNET P4K_BE16(0x6558)
#define P4K_GTP_PORT 2152

/* One IP header with what is around it. */
struct p4k_layer {
	/* `link` equals `ip` if there is no Ethernet header. */
	u16 link, ip, transport;
	/* P4K_IPV4 or P4K_IPV6. */
	u16 type;
	u16 protocol;
};

/* A frame's headers, which stop at `end`. Without a tunnel, `outer` equals `inner`. */
struct p4k_headers {
	struct p4k_layer outer, inner;
	u32 end;
};

INLINE int p4k_is_tunnel(const struct p4k_headers *headers)
{
	return headers->outer.ip != headers->inner.ip;
}

/* The kinds of frame that the compiler may have specialised a program to; see batch/plain_tcp.rs there. */
enum p4k_layout { P4K_ANY_LAYOUT, P4K_PLAIN_TCP_IPV4, P4K_PLAIN_TCP_IPV6 };

INLINE enum p4k_layout p4k_layout_of(const struct p4k_headers *headers)
{
	/* A tag, a tunnel or an option would each put TCP further back. */
	const struct p4k_layer *inner = &headers->inner;
	if (inner->protocol != P4K_IP_TCP || inner->ip != P4K_ETHERNET_BYTES)
		return P4K_ANY_LAYOUT;
	if (inner->type == P4K_IPV4)
		return inner->transport == P4K_ETHERNET_BYTES + P4K_IPV4_BYTES ? P4K_PLAIN_TCP_IPV4 : P4K_ANY_LAYOUT;
	return inner->transport == P4K_ETHERNET_BYTES + P4K_IPV6_BYTES ? P4K_PLAIN_TCP_IPV6 : P4K_ANY_LAYOUT;
}

INLINE u16 *p4k_field(struct p4k_sample *sample, u32 offset)
{
	return (u16 *)p4k_byte(sample, offset);
}

INLINE u16 *p4k_checksum_field(struct p4k_sample *sample, const struct p4k_layer *layer)
{
	u32 offset = layer->protocol == P4K_IP_TCP ? P4K_TCP_CHECKSUM : P4K_UDP_CHECKSUM;
	return p4k_field(sample, layer->transport + offset);
}

/* Reads a layer that starts at `at` with a header of this type. Returns 0 if the kernel can segment it. */
NOINLINE int p4k_find_layer(struct p4k_sample *sample, struct p4k_layer *layer, u32 at, u32 type)
{
	if (!sample || !layer)
		return 1;

	layer->link = at;
	if (type == P4K_ETHERNET) {
		at += P4K_ADDRESS_BYTES;
		at += p4k_is_tag(*p4k_field(sample, at)) * P4K_TAG_BYTES;
		at += p4k_is_tag(*p4k_field(sample, at)) * P4K_TAG_BYTES;
		type = *p4k_field(sample, at);
		at += 2;
	}

	layer->ip = at;
	layer->type = type;

	const u8 *ip = p4k_byte(sample, at);
	if (type == P4K_IPV4) {
		int is_fragment = P4K_GET2(ip + P4K_IPV4_FRAGMENT) & 0x3fff;
		layer->transport = at + (ip[0] & 15) * 4;
		layer->protocol = ip[P4K_IPV4_PROTOCOL];
		return ip[0] < 0x45 || ip[0] > 0x4f || is_fragment;
	}

	if (type != P4K_IPV6 || ip[0] >> 4 != 6)
		return 1;

	/* A routing header is not skipped: it changes which address the pseudo-header has. */
	u32 protocol = ip[P4K_IPV6_NEXT];
	at += P4K_IPV6_BYTES;
	for (int skipped = 0; skipped < 2; skipped++) {
		if (protocol != P4K_IP_HOP_OPTIONS && protocol != P4K_IP_DESTINATION_OPTIONS)
			break;
		const u8 *options = p4k_byte(sample, at);
		protocol = options[0];
		at += 8 + 8 * options[1];
	}

	layer->transport = at;
	layer->protocol = protocol;
	return 0;
}

/* Packs a tunnel header's size and the EtherType of what follows it into one number. Zero is an unknown header. */
#define P4K_TUNNEL(bytes, type) ((bytes) << 16 | (type))

INLINE u32 p4k_gtp_header(struct p4k_sample *sample, u32 at)
{
	const u8 *gtp = p4k_byte(sample, at);
	u32 bytes = gtp[0] & 7 ? 12 : 8;
	if (gtp[0] >> 4 != 3 || gtp[1] != 0xff)
		return 0;

	/* 5G adds one extension header. Its last byte names the next, which must be none. */
	if (gtp[0] & 4 && gtp[11]) {
		bytes += 4 * gtp[12];
		if (*p4k_byte(sample, at + bytes - 1))
			return 0;
	}
	return P4K_TUNNEL(P4K_UDP_BYTES + bytes, *p4k_byte(sample, at + bytes) >> 4 == 4 ? P4K_IPV4 : P4K_IPV6);
}

NOINLINE u32 p4k_tunnel_header(struct p4k_sample *sample, u32 at, u32 protocol)
{
	if (!sample)
		return 0;

	const u8 *header = p4k_byte(sample, at);
	if (protocol == P4K_IP_IPV4 || protocol == P4K_IP_IPV6)
		return P4K_TUNNEL(0, protocol == P4K_IP_IPV4 ? P4K_IPV4 : P4K_IPV6);
	if (protocol == P4K_IP_GRE) {
		/* A key is the only option that is the same in every segment. */
		u32 flags = P4K_GET2(header);
		return flags & ~0x2000 ? 0 : P4K_TUNNEL(flags ? 8 : 4, *(u16 *)(header + 2));
	}

	if (protocol != P4K_IP_UDP)
		return 0;

	if (P4K_GET2(header + P4K_UDP_PORT) == P4K_GTP_PORT)
		return p4k_gtp_header(sample, at + P4K_UDP_BYTES);

	/* Geneve and VXLAN run on many ports, so their headers tell them apart: only Geneve has an EtherType. */
	header += P4K_UDP_BYTES;
	u16 type = *(u16 *)(header + 2);
	if (!(header[0] >> 6) && (type == P4K_ETHERNET || type == P4K_IPV4 || type == P4K_IPV6))
		return P4K_TUNNEL(P4K_UDP_BYTES + 8 + 4 * header[0], type);
	return header[0] & 8 ? P4K_TUNNEL(P4K_UDP_BYTES + 8, P4K_ETHERNET) : 0;
}

/* Returns 0 if the headers are ones that the kernel can segment. */
NOINLINE int p4k_find_headers(struct p4k_sample *sample, struct p4k_headers *headers, u32 may_be_tunnel)
{
	if (!sample || !headers || p4k_find_layer(sample, &headers->outer, 0, P4K_ETHERNET))
		return 1;

	const struct p4k_layer *outer = &headers->outer;
	struct p4k_layer *inner = &headers->inner;
	*inner = *outer;
	if (may_be_tunnel && outer->protocol != P4K_IP_TCP) {
		u32 tunnel = p4k_tunnel_header(sample, outer->transport, outer->protocol);
		if (!tunnel || p4k_find_layer(sample, inner, outer->transport + (tunnel >> 16), (u16)tunnel))
			return 1;
	}

	if (inner->protocol == P4K_IP_UDP) {
		headers->end = inner->transport + P4K_UDP_BYTES;
		return 0;
	}

	u32 tcp_bytes = (*p4k_byte(sample, inner->transport + P4K_TCP_OFFSET) >> 4) * 4;
	headers->end = inner->transport + tcp_bytes;
	return inner->protocol != P4K_IP_TCP || tcp_bytes < P4K_TCP_BYTES;
}

/* `bytes` is a constant, and a multiple of four. The sum is not folded. */
INLINE u64 p4k_word_sum(const u8 *at, u32 bytes)
{
	u64 sum = 0;

#pragma unroll
	for (u32 word = 0; word < bytes / 4; word++)
		sum += ((const u32 *)at)[word];
	return sum;
}

/* The ones' complement sum of at most 60 bytes, a multiple of four, in the frame's byte order. */
INLINE u32 p4k_header_sum(struct p4k_sample *sample, u32 offset, u32 bytes)
{
	u8 *header = p4k_byte(sample, offset);

	/* The usual lengths need no helper: IPv4 and TCP without options, and TCP with timestamps. */
	if (bytes == P4K_IPV4_BYTES)
		return p4k_fold16(p4k_word_sum(header, P4K_IPV4_BYTES));
	if (bytes == P4K_TCP_BYTES + P4K_TCP_TIMESTAMPS_BYTES)
		return p4k_fold16(p4k_word_sum(header, P4K_TCP_BYTES + P4K_TCP_TIMESTAMPS_BYTES));
	return p4k_fold16((u32)bpf_csum_diff(NULL, 0, header, P4K_BOUNDED(bytes, 60), 0));
}

/* The sum of the pseudo-header in a frame of this length. Under CHECKSUM_PARTIAL, the checksum field holds this. */
INLINE u32 p4k_pseudo_sum(struct p4k_sample *sample, const struct p4k_layer *layer, u32 length)
{
	const u8 *ip = p4k_byte(sample, layer->ip);
	u64 sum = layer->type == P4K_IPV4 ? p4k_word_sum(ip + P4K_IPV4_ADDRESSES, 8) : p4k_word_sum(ip + P4K_IPV6_ADDRESSES, 32);

	return p4k_fold16(sum + __builtin_bswap32(length - layer->transport) + P4K_BE16(layer->protocol));
}

/* Stores a field, and returns zero if it held that value already. */
INLINE u32 p4k_replace(u16 *field, u16 value)
{
	u32 difference = *field ^ value;
	*field = value;
	return difference;
}

/* Linux writes zero for a length that does not fit, which only a batch can have. */
INLINE u16 p4k_length_field(u32 bytes)
{
	return bytes > P4K_MAX_IP_LENGTH ? 0 : P4K_BE16(bytes);
}

NOINLINE u32 p4k_set_layer_lengths(struct p4k_sample *sample, struct p4k_layer *layer, u32 length)
{
	if (!sample || !layer)
		return 1;

	u32 changed = 0;
	if (layer->protocol == P4K_IP_UDP)
		changed = p4k_replace(p4k_field(sample, layer->transport + P4K_UDP_LENGTH), P4K_BE16(length - layer->transport));

	u16 *ip = p4k_field(sample, layer->ip);
	if (layer->type == P4K_IPV6)
		return changed | p4k_replace(ip + P4K_IPV6_LENGTH / 2, p4k_length_field(length - layer->ip - P4K_IPV6_BYTES));

	changed |= p4k_replace(ip + P4K_IPV4_LENGTH / 2, p4k_length_field(length - layer->ip));
	u16 *checksum = ip + P4K_IPV4_CHECKSUM / 2;
	u16 before = p4k_replace(checksum, 0);
	*checksum = ~p4k_header_sum(sample, layer->ip, layer->transport - layer->ip);
	return changed | (*checksum ^ before);
}

/* Writes the lengths and IPv4 checksums that segmentation gives a frame of this length. Returns zero if the
 * headers had them already. */
INLINE u32 p4k_set_lengths(struct p4k_sample *sample, struct p4k_headers *headers, u32 length)
{
	u32 changed = p4k_set_layer_lengths(sample, &headers->inner, length);
	if (p4k_is_tunnel(headers))
		changed |= p4k_set_layer_lengths(sample, &headers->outer, length);
	return changed;
}
