/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Regions: long stretches of a program that the compiler writes in assembly, since LLVM would take too long over them.
 *
 * Each is a global function, so the verifier checks it once. It keeps every variable in a map and uses no stack. Its
 * result says where the program goes on, and 0 means that the kernel refused something.
 */
#pragma once
#include "frame.h"

/* `p4k_pull`, for assembly to call. */
#define P4K_PULL(name, type, is_xdp)                                                       \
	NOINLINE int name(type *ctx, u32 bytes)                                            \
	{                                                                                  \
		const struct p4k_run run = { ctx, is_xdp, p4k_element(&p4k_context, 0) };  \
		return !run.context || p4k_pull(run, bytes);                               \
	}

P4K_PULL(p4k_tc_pull, struct __sk_buff, 0)
P4K_PULL(p4k_xdp_pull, struct xdp_md, 1)

/* Stands for a struct among a global function's parameters. The verifier needs only its size. */
#define P4K_BYTES_OF(name)                       \
	struct name##_bytes {                    \
		u8 bytes[sizeof(struct name)];   \
	}

/* `code` finds the program's context in r6, its variables in r7, the `struct p4k_context` in r8, and the area that it
 * saves variables in or restores them from in r9. It leaves its result in r0. */
#define P4K_REGION(name, type, area_name, code)                                                              \
	NOINLINE int name(type *ctx, struct p4k_scratch_bytes *variables, struct p4k_context *context,       \
			  struct area_name##_bytes *area)                                                    \
	{                                                                                                    \
		if (!variables || !context || !area)                                                         \
			return 0;                                                                            \
		register u64 r0 asm("r0");                                                                   \
		register void *r6 asm("r6") = ctx, *r7 asm("r7") = variables;                                \
		register void *r8 asm("r8") = context, *r9 asm("r9") = area;                                 \
		asm volatile(code                                                                            \
			     : "=r"(r0), "+r"(r9)                                                            \
			     : "r"(r6), "r"(r7), "r"(r8), [data] "i"(__builtin_offsetof(type, data)),        \
			       [data_end] "i"(__builtin_offsetof(type, data_end)),                           \
			       [length] "i"(__builtin_offsetof(struct __sk_buff, len)),                      \
			       [extra_bytes] "i"(__builtin_offsetof(struct p4k_context, packet.extra_bytes)), \
			       [flags] "i"(__builtin_offsetof(struct p4k_context, packet.flags)),            \
			       [ethernet_written] "i"(P4K_ETHERNET_WRITTEN), [limit] "i"(P4K_MAX_OFFSET)     \
			     : "r1", "r2", "r3", "r4", "r5", "memory");                                      \
		return r0;                                                                                   \
	}
