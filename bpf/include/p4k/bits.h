/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Arithmetic on 64-bit limbs. None of it branches: BPF has no conditional move, and each branch is a
 * path for the verifier and a guess for the CPU. */
#pragma once
#include "kernel.h"

/* Hides a value from the optimiser. Unlike OPAQUE it is not volatile, so LLVM may merge or drop it. */
INLINE u64 p4k_hidden(u64 value)
{
	if (!__builtin_constant_p(value))
		asm("" : "+r"(value));
	return value;
}

INLINE u64 p4k_nonzero(u64 value)
{
	return (value | p4k_hidden(-value)) >> 63;
}

/* Whether a < b, for values below 2^63. */
INLINE u64 p4k_less63(u64 a, u64 b)
{
	return p4k_hidden(a - b) >> 63;
}

/* Whether a - b, less any earlier borrow, borrowed. */
INLINE u64 p4k_borrow(u64 a, u64 b, u64 difference)
{
	return ((~a & b) | (~(a ^ b) & p4k_hidden(difference))) >> 63;
}

/* `condition ? then : otherwise`, for a condition of 0 or 1. Newer verifiers fork on `x &= y` where x is 0 or -1, so
 * the assembly keeps that value on the right. */
INLINE u64 p4k_choose(u64 condition, u64 then, u64 otherwise)
{
	u64 change = then ^ otherwise;
	if (__builtin_constant_p(condition))
		return condition ? then : otherwise;
	asm("%0 &= %1" : "+r"(change) : "r"(p4k_hidden(-condition)));
	return otherwise ^ change;
}

/* BPF defines division by zero as the IR does, but C does not. */
INLINE u64 p4k_divide(u64 a, u64 b)
{
	asm("%0 /= %1" : "+r"(a) : "r"(p4k_hidden(b)));
	return a;
}

INLINE u64 p4k_remainder(u64 a, u64 b)
{
	return a - p4k_divide(a, b) * b;
}

/* The high half of a 128-bit product. Hiding a factor keeps LLVM from calling a library for it. */
INLINE u64 p4k_multiply_high(u64 a, u64 b)
{
	u64 a0 = (u32)a, a1 = p4k_hidden(a >> 32), b0 = (u32)b, b1 = b >> 32;
	u64 middle = a1 * b0 + (a0 * b0 >> 32);
	return a1 * b1 + (middle >> 32) + ((a0 * b1 + (u32)middle) >> 32);
}

/* Adds up a number's 16-bit words with end-around carry. */
INLINE u64 p4k_fold16_of32(u64 sum)
{
	sum = (sum & 0xffff) + (sum >> 16);
	return (sum & 0xffff) + (sum >> 16);
}

INLINE u64 p4k_fold16(u64 sum)
{
	sum = (u32)sum + (sum >> 32);
	return p4k_fold16_of32((sum & 0xffff) + (sum >> 16));
}

/* An entry of a CRC's table, indexed by a value's low byte. */
INLINE u64 p4k_crc_entry(const u32 *table, u64 value)
{
	return table[P4K_WITHIN(value, 256)];
}
