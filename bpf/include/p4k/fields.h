/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Reads fields of the kernel's own `sk_buff` and `xdp_buff`, which BPF's contexts lack.
 *
 * Helpers can find out the same, but a call costs about as much as a table lookup, and more where the kernel guards
 * returns against speculation. Where a field lies depends on the kernel, so each read is compiled as four placeholder
 * instructions, which the loader replaces (libs/datapath/src/kernel/fields.rs):
 *
 *     compiled                 loaded
 *     r0 = placeholder         call bpf_cast_to_kern_ctx     which the verifier turns into a move
 *     r0 = placeholder         r0 = *(u8 *)(r0 + 128)
 *     r0 = placeholder         r0 >>= 5
 *     r0 = placeholder         r0 &= 3
 *
 * On a kernel that does not allow this, the placeholder is the result, and the caller asks a helper instead. Either
 * way the verifier sees that one of the two branches is dead, and removes it.
 */
#pragma once
#include "kernel.h"

/* The placeholders. Compiled programs hold these numbers, so none may ever stand for another field. */
enum p4k_kernel_field { P4K_SKB_IP_SUMMED = 0x70346b01, P4K_XDP_HAS_FRAGS };

/* The values of skb->ip_summed. */
enum { P4K_CHECKSUM_NONE, P4K_CHECKSUM_UNNECESSARY, P4K_CHECKSUM_COMPLETE, P4K_CHECKSUM_PARTIAL };

/* The field's value, or `field` itself if it cannot be read. */
#define P4K_KERNEL_FIELD(ctx, field)                                                 \
	({                                                                           \
		u64 value_;                                                          \
		asm volatile("r1 = %1\nr0 = %2\nr0 = %2\nr0 = %2\nr0 = %2\n%0 = r0"  \
			     : "=r"(value_)                                          \
			     : "r"(ctx), "i"(field)                                  \
			     : "r0", "r1", "r2", "r3", "r4", "r5", "memory");        \
		value_;                                                              \
	})
