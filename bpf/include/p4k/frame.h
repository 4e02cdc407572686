/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Reading and writing a frame's bytes.
 *
 * A window is a pointer to some bytes of the frame that has passed a bounds check. Each access takes a new one,
 * because any helper that may move the frame's data makes the verifier reject older pointers.
 */
#pragma once
#include "fields.h"
#include "node.h"

#define P4K_ETHERNET_BYTES 14
#define P4K_ADDRESS_BYTES 12
#define P4K_TAG_BYTES 4
/* The verifier rejects a packet access that may end past 64 KiB. */
#define P4K_MAX_OFFSET 0x7fff

#define P4K_BE16(number) __builtin_bswap16(number)

/* EtherTypes, as a frame has them. */
#define P4K_IPV4 P4K_BE16(0x0800)
#define P4K_IPV6 P4K_BE16(0x86dd)
#define P4K_VLAN P4K_BE16(0x8100)
#define P4K_SERVICE_VLAN P4K_BE16(0x88a8)

INLINE int p4k_is_tag(u16 type)
{
	return type == P4K_VLAN || type == P4K_SERVICE_VLAN;
}

/* Big-endian numbers of 1, 2, 4 and 8 bytes. They are cast as if aligned, or LLVM would move single bytes. The
 * verifier allows unaligned packet access on x86-64 and arm64. */
#define P4K_GET1(at) ((u64) * (u8 *)(at))
#define P4K_GET2(at) ((u64)__builtin_bswap16(*(u16 *)(at)))
#define P4K_GET4(at) ((u64)__builtin_bswap32(*(u32 *)(at)))
#define P4K_GET8(at) __builtin_bswap64(*(u64 *)(at))
#define P4K_PUT1(at, value) (*(u8 *)(at) = (value))
#define P4K_PUT2(at, value) (*(u16 *)(at) = __builtin_bswap16(value))
#define P4K_PUT4(at, value) (*(u32 *)(at) = __builtin_bswap32(value))
#define P4K_PUT8(at, value) (*(u64 *)(at) = __builtin_bswap64(value))

/* With -mcpu=v4, LLVM turns its own far jumps into `gotol`, but not those in inline assembly. */
#if __BPF_CPU_VERSION__ >= 4
#define P4K_JUMP_IF_ABOVE(left, right, label) "if " left " <= " right " goto +1\ngotol %l[" #label "]\n"
#else
#define P4K_JUMP_IF_ABOVE(left, right, label) "if " left " > " right " goto %l[" #label "]\n"
#endif

/* In assembly, because LLVM rewrites bounds checks into forms that the verifier cannot follow. */
#define P4K_BOUNDS(type, check, constraint, pointer, run, offset, size, too_short)                  \
	do {                                                                                        \
		u64 last_, end_;                                                                    \
		asm goto(check "%[p] = *(u32 *)(%[ctx] + %[data])\n"                                \
			       "%[end] = *(u32 *)(%[ctx] + %[data_end])\n"                          \
			       "%[p] += %[at]\n"                                                    \
			       "%[last] = %[p]\n"                                                   \
			       "%[last] += %[bytes]\n"                                              \
			       P4K_JUMP_IF_ABOVE("%[last]", "%[end]", too_short)                    \
			 : [p] "=&r"(pointer), [last] "=&r"(last_), [end] "=&r"(end_)               \
			 : [ctx] "r"((run).ctx), [at] constraint((u64)(offset)), [bytes] "i"(size), \
			   [limit] "i"(P4K_MAX_OFFSET), [data] "i"(__builtin_offsetof(type, data)), \
			   [data_end] "i"(__builtin_offsetof(type, data_end))                       \
			 :                                                                          \
			 : too_short);                                                              \
	} while (0)

/* Points `pointer` at `size` bytes of the frame, or jumps to `too_short`. `type` is the type of the program's context,
 * and `size` is a constant. So is `offset`, except in P4K_MOVING_WINDOW. */
#define P4K_WINDOW(type, pointer, run, offset, size, too_short) \
	P4K_BOUNDS(type, "", "i", pointer, run, offset, size, too_short)
#define P4K_MOVING_WINDOW(type, pointer, run, offset, size, too_short) \
	P4K_BOUNDS(type, P4K_JUMP_IF_ABOVE("%[at]", "%[limit]", too_short), "r", pointer, run, offset, size, too_short)

#define P4K_LINEAR_BYTES(type, context)                                                      \
	({                                                                                   \
		u64 start_, bytes_;                                                          \
		asm volatile("%[start] = *(u32 *)(%[ctx] + %[data])\n"                       \
			     "%[bytes] = *(u32 *)(%[ctx] + %[data_end])\n"                   \
			     "%[bytes] -= %[start]"                                          \
			     : [start] "=&r"(start_), [bytes] "=&r"(bytes_)                  \
			     : [ctx] "r"(context), [data] "i"(__builtin_offsetof(type, data)), \
			       [data_end] "i"(__builtin_offsetof(type, data_end)));          \
		(u32) bytes_;                                                                \
	})

INLINE u32 p4k_length(struct p4k_run run)
{
	if (run.xdp)
		return P4K_LINEAR_BYTES(struct xdp_md, run.ctx) + run.context->packet.extra_bytes;
	return ((volatile struct __sk_buff *)run.ctx)->len;
}

/* The frames and bytes that the wire would see. */
INLINE u32 p4k_wire_frames(struct p4k_run run)
{
	return run.is_batch ? 1 + run.context->packet.extra_frames : 1;
}

INLINE u32 p4k_wire_bytes(struct p4k_run run)
{
	return p4k_length(run) + (run.is_batch ? run.context->packet.extra_bytes : 0);
}

/* Makes the first `bytes` linear, or the whole frame if it is shorter, so that a window reaches them. Returns 0 on
 * success. */
INLINE long p4k_pull(struct p4k_run run, u32 bytes)
{
	/* XDP cannot move bytes out of a jumbo frame's further buffers. */
	if (run.xdp)
		return unlikely(run.context->packet.extra_bytes) && P4K_LINEAR_BYTES(struct xdp_md, run.ctx) < bytes;

	u32 linear = P4K_LINEAR_BYTES(struct __sk_buff, run.ctx), length = p4k_length(run);
	if (likely(linear >= bytes || linear >= length))
		return 0;
	return bpf_skb_pull_data(run.ctx, bytes < length ? bytes : length);
}

/* Clamps a length to 1..=most in a way that the verifier follows. `most` is a constant. */
#define P4K_BOUNDED(length, most)                                           \
	({                                                                  \
		u64 bounded_ = (length);                                    \
		asm volatile("%0 += -1\n"                                   \
			     "if %0 < %1 goto +1\n"                         \
			     "%0 = %2\n"                                    \
			     "%0 += 1"                                      \
			     : "+r"(bounded_) : "i"(most), "i"((most) - 1)); \
		bounded_;                                                   \
	})

/* The usual load and store helpers, declared with a 64-bit length. Narrowing it would lose the verifier's bounds. */
static long (*const p4k_skb_load)(void *, u32, void *, u64) = (void *)26;
static long (*const p4k_skb_store)(void *, u32, const void *, u64, u64) = (void *)9;
static long (*const p4k_xdp_load)(void *, u32, void *, u64) = (void *)189;
static long (*const p4k_xdp_store)(void *, u32, const void *, u64) = (void *)190;

INLINE long p4k_load_bytes(struct p4k_run run, u32 offset, void *to, u64 length)
{
	return run.xdp ? p4k_xdp_load(run.ctx, offset, to, length) : p4k_skb_load(run.ctx, offset, to, length);
}

INLINE long p4k_store_bytes(struct p4k_run run, u32 offset, const void *from, u64 length)
{
	return run.xdp ? p4k_xdp_store(run.ctx, offset, from, length) : p4k_skb_store(run.ctx, offset, from, length, 0);
}

/* Call this after a write at `offset`. The kernel set skb->protocol and skb->pkt_type from the old Ethernet header, so
 * `p4k_end_chain` must know if that has changed. */
INLINE void p4k_note_write(struct p4k_run run, u32 offset)
{
	if (!run.xdp && offset < P4K_ETHERNET_BYTES)
		run.context->packet.flags |= P4K_ETHERNET_WRITTEN;
}

/* Sets P4K_CHECKSUM_UNFINISHED if the skb is CHECKSUM_PARTIAL.
 *
 * Where skb->ip_summed cannot be read, `bpf_l4_csum_replace` tells: without BPF_F_PSEUDO_HDR, it does nothing to such
 * an skb. So we have it patch the frame's first two bytes, see whether they changed, and put them back.
 *
 * A direct write puts them back faster. But the kernel unclones every skb before it runs a program that contains
 * one, so only programs that write anyway set `writes_directly`.
 */
INLINE void p4k_probe_checksum(struct p4k_run run, int writes_directly)
{
	u32 *state = &run.context->packet.state;
	u16 *first, before;

	if (*state & P4K_CHECKSUM_PROBED)
		return;
	*state |= P4K_CHECKSUM_PROBED;

	u64 ip_summed = P4K_KERNEL_FIELD(run.ctx, P4K_SKB_IP_SUMMED);
	if (ip_summed < P4K_CHECKSUM_PARTIAL)
		return;
	if (ip_summed == P4K_CHECKSUM_PARTIAL)
		goto unfinished;

	P4K_WINDOW(struct __sk_buff, first, run, 0, 2, unfinished);
	before = *first;
	bpf_l4_csum_replace(run.ctx, 0, 0, 1, 2);

	P4K_WINDOW(struct __sk_buff, first, run, 0, 2, unfinished);
	if (*first == before)
		goto unfinished;

	if (writes_directly)
		*first = before;
	else
		bpf_skb_store_bytes(run.ctx, 0, &before, 2, 0);
	return;

unfinished:
	*state |= P4K_CHECKSUM_UNFINISHED;
}
