/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The ones' complement sum of a frame's bytes from an offset to its end, for checksums that cover the payload. */
#pragma once
#include "bits.h"
#include "frame.h"

struct p4k_summing {
	void *ctx;
	struct p4k_context *context;
};

/* The loop's state. It is in the per-CPU `bounce` buffer, since the verifier does not track a map's contents. */
struct p4k_sum {
	u32 words[24];
	u64 total;
	u32 offset, left;
};

INLINE long p4k_sum_chunk(struct p4k_summing *summing, int xdp)
{
	struct p4k_sum *sum = (void *)summing->context->bounce;
	if (!sum->left)
		return 1;

	u64 bytes = P4K_BOUNDED(sum->left, sizeof(sum->words));
	__builtin_memset((u64 *)sum->words, 0, sizeof(sum->words));
	p4k_load_bytes((struct p4k_run){ summing->ctx, xdp }, sum->offset, sum->words, bytes);

#pragma unroll
	for (int word = 0; word < 24; word++)
		sum->total += sum->words[word];

	sum->offset += bytes;
	sum->left -= bytes;
	return 0;
}

static long p4k_xdp_sum_chunk(u32 round, struct p4k_summing *summing)
{
	return p4k_sum_chunk(summing, 1);
}

static long p4k_tc_sum_chunk(u32 round, struct p4k_summing *summing)
{
	return p4k_sum_chunk(summing, 0);
}

INLINE u32 p4k_payload_sum(struct p4k_run run, u32 offset)
{
	struct p4k_sum *sum = (void *)run.context->bounce;
	struct p4k_summing summing = { run.ctx, run.context };

	sum->total = 0;
	sum->offset = offset;
	sum->left = p4k_length(run) - offset;
	bpf_loop(4096, run.xdp ? p4k_xdp_sum_chunk : p4k_tc_sum_chunk, &summing, 0);
	/* A ones' complement sum is the same in either byte order. */
	return __builtin_bswap16(p4k_fold16(sum->total));
}
