/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* A copy of one segment's headers, on which a pipeline runs in place of a batch; see batch.h.
 *
 *     0            head                 P4K_PAYLOAD_AT        P4K_SAMPLE_BYTES
 *     | room to grow | Ethernet, IP, TCP | stands for payload |    bytes
 *     |              | 0 0 .. 1 2 0 ..   | all P4K_MIXED      |    labels
 *
 * A byte's label is zero if the byte is the same in every segment that the sample stands for. This is taint
 * tracking: the compiler makes labels follow values through the program (compiler/backend/src/batch), and the
 * batch is split if a labelled value would decide anything.
 */
#pragma once
#include "externs.h"
#include "frame.h"

#define P4K_MAX_HEADER_BYTES 256
#define P4K_PAYLOAD_AT 384
/* Positions are masked to below this. The array is longer, so that an access that starts at any of them fits. */
#define P4K_SAMPLE_POSITIONS 512
#define P4K_SAMPLE_BYTES (P4K_SAMPLE_POSITIONS + 128)
#define P4K_MAX_USES 32

/* The labels of the fields that vary, in the frame's byte order. The compiler states the last three too. */
#define P4K_LABEL_ID P4K_BE16(0x0102)
#define P4K_LABEL_OUTER_ID P4K_BE16(0x0304)
#define P4K_LABEL_SEQUENCE __builtin_bswap32(0x05060708)
#define P4K_LABEL_CHECKSUM P4K_BE16(0x090a)
/* A checksum that is known not to be zero. */
#define P4K_LABEL_UDP_CHECKSUM P4K_BE16(0x0b0c)
/* A ones' complement sum of labelled fields. */
#define P4K_LABEL_SUM 0x4040
/* Payload, or anything else that was computed from labelled bytes. */
#define P4K_LABEL_MIXED 0x8080

enum p4k_ending { P4K_ENDS_IN_DROP, P4K_ENDS_IN_SEND, P4K_ENDS_IN_PASS_ON };

/* A use of a counter or a meter. It is applied only once the batch is sure to stay whole. */
struct p4k_use {
	u16 id;
	u8 is_meter;
	u8 colour;
	u32 cell;
	/* For one frame: its bytes for a counter, and its cost for a meter. */
	u32 amount;
};

struct p4k_sample {
	u8 bytes[P4K_SAMPLE_BYTES];
	u8 labels[P4K_SAMPLE_BYTES];
	/* Where the frame starts in `bytes`. */
	u32 head;
	/* The length of the whole segment, with its payload. */
	u32 length;
	/* How many segments it stands for. */
	u32 frames;
	u8 is_of_batch, is_edited, is_resized, is_ethernet_written;
	/* Whether it is edited beyond the MAC addresses, which segmentation copies as they are. */
	u32 is_deeply_edited;
	/* The verdict: an `enum p4k_ending`; the drop reason, the port or the hops to skip; and the class of
	 * service. */
	u32 ending, operand, service;
	u32 use_count;
	/* The time, which is the same for both samples of a batch. Zero until a program asks for it. */
	u64 now;
	struct p4k_use uses[P4K_MAX_USES];
};

/* For these headers, whose offsets are already checked. Generated code uses P4K_SAMPLE_WINDOW. */
INLINE u8 *p4k_byte(struct p4k_sample *sample, u32 offset)
{
	return sample->bytes + P4K_WITHIN(sample->head + offset, P4K_SAMPLE_POSITIONS);
}

#define P4K_LABELS_OF(pointer) ((u8 *)(pointer) + P4K_SAMPLE_BYTES)

/* Points at `size` bytes of the sample, or jumps to `split` if the array lacks them. `size` is a constant. */
#define P4K_SAMPLE_WINDOW(pointer, offset, size)                                                   \
	do {                                                                                       \
		u64 at_ = (u64)sample->head + (offset);                                            \
		if ((size) > P4K_SAMPLE_BYTES)                                                     \
			goto split;                                                                \
		asm goto(P4K_JUMP_IF_ABOVE("%[at]", "%[last]", split)                              \
			 "%[p] = %[bytes]\n"                                                       \
			 "%[p] += %[at]\n"                                                         \
			 : [p] "=&r"(pointer)                                                      \
			 : [at] "r"(at_), [bytes] "r"(sample->bytes),                              \
			   [last] "i"((size) > P4K_SAMPLE_BYTES ? 0 : P4K_SAMPLE_BYTES - (size))   \
			 :                                                                         \
			 : split);                                                                 \
	} while (0)

/* To be called for a write from `start` to `end`. Returns 0 unless it reaches the payload. */
INLINE int p4k_sample_write(struct p4k_sample *sample, u64 start, u64 end)
{
	sample->is_edited = 1;
	sample->is_deeply_edited |= p4k_less63(P4K_ADDRESS_BYTES, end);
	sample->is_ethernet_written |= p4k_less63(start, P4K_ETHERNET_BYTES);
	return sample->head + end > P4K_PAYLOAD_AT;
}

/* Returns 0 unless the headers would outgrow the sample, or be shorter than an Ethernet header. */
INLINE int p4k_sample_resize(struct p4k_sample *sample, u32 growth)
{
	sample->is_edited = sample->is_deeply_edited = sample->is_resized = 1;
	sample->head -= growth;
	sample->length += growth;
	return sample->head > P4K_PAYLOAD_AT - P4K_ETHERNET_BYTES;
}

struct p4k_varbit_move {
	u8 *varbit, *sample;
	u32 position;
};

INLINE long p4k_move_varbit_byte(u64 index, struct p4k_varbit_move *move, int is_store)
{
	u64 position = move->position + index;
	OPAQUE(index);
	OPAQUE(position);
	if (index >= P4K_MAX_HEADER_BYTES || position >= 2 * P4K_SAMPLE_BYTES)
		return 1;

	if (is_store)
		move->sample[position] = move->varbit[index];
	else
		move->varbit[index] = move->sample[position];
	return 0;
}

static long p4k_load_varbit_byte(u32 index, struct p4k_varbit_move *move)
{
	return p4k_move_varbit_byte(index, move, 0);
}

static long p4k_store_varbit_byte(u32 index, struct p4k_varbit_move *move)
{
	return p4k_move_varbit_byte(index, move, 1);
}

struct p4k_varbit {
	u8 bytes[P4K_MAX_HEADER_BYTES];
};

enum { P4K_VARBIT_STORE = 1, P4K_VARBIT_LABELS = 2 };

/* Copies a varbit's bytes, or their labels, out of the sample or into it. Returns 0 on success. */
NOINLINE int p4k_sample_varbit(struct p4k_sample *sample, struct p4k_varbit *varbit, u32 offset, u32 length, u32 how)
{
	if (!sample || !varbit || length > P4K_MAX_HEADER_BYTES || (u64)sample->head + offset + length > P4K_SAMPLE_BYTES)
		return 1;

	u32 position = sample->head + offset + (how & P4K_VARBIT_LABELS ? P4K_SAMPLE_BYTES : 0);
	struct p4k_varbit_move move = { .varbit = varbit->bytes, .sample = sample->bytes, .position = position };
	if (!(how & P4K_VARBIT_STORE))
		return bpf_loop(length, p4k_load_varbit_byte, &move, 0) < 0;
	return p4k_sample_write(sample, offset, offset + length) || bpf_loop(length, p4k_store_varbit_byte, &move, 0) < 0;
}

INLINE u64 p4k_sample_now(struct p4k_sample *sample)
{
	if (!sample->now)
		sample->now = bpf_ktime_get_ns();
	return sample->now;
}

/* Records a use of a counter or a meter. Returns 0 if there was room. */
INLINE int p4k_sample_use(struct p4k_sample *sample, struct p4k_use use)
{
	u32 count = sample->use_count++;
	sample->uses[P4K_WITHIN(count, P4K_MAX_USES)] = use;
	return count >= P4K_MAX_USES;
}

INLINE int p4k_sample_ends(struct p4k_sample *sample, enum p4k_ending ending, u32 operand, u32 service)
{
	sample->ending = ending;
	sample->operand = operand;
	sample->service = service;
	return 0;
}
