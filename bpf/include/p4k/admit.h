/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The start of a pipeline's TC program. A program must see wire frames, so this diverts GSO batches, and frames whose
 * checksum is still CHECKSUM_PARTIAL, to the pipeline's batch program (batch.h). */
#pragma once
#include "verdict.h"

/* Whether the program reaches far enough into a frame to meet a checksum that the kernel leaves unfinished. */
enum p4k_sight { P4K_SEES_NO_CHECKSUM, P4K_MAY_SEE_CHECKSUM };

/* What `p4k_admit` returns for a frame that the program is to run on. No TC verdict has this value. */
#define P4K_ADMITTED 0x80

/* Returns P4K_ADMITTED if the program is to run on the frame, and otherwise an outcome like those of `p4k_send`. */
INLINE int p4k_admit(struct p4k_run run, enum p4k_sight sight)
{
	struct p4k_packet_state *packet = &run.context->packet;

	if (unlikely(packet->path != P4K_FROM_PORT))
		return packet->path == P4K_TO_CONTROLLER ? p4k_punt(run) : P4K_ADMITTED;

	if (p4k_steps_aside(run))
		return P4K_PASSES;

	u32 offloaded = P4K_BATCH;
	if (sight == P4K_MAY_SEE_CHECKSUM) {
		p4k_probe_checksum(run, 1);
		offloaded |= P4K_CHECKSUM_UNFINISHED;
	}

	if (unlikely(packet->state & offloaded)) {
		bpf_tail_call(run.ctx, &p4k_batch_progs, p4k_config.slot);
		/* The tail call returns only if it fails, as when the pipeline has no batch program. */
		return p4k_split(run.ctx, 0);
	}

	if (unlikely(packet->state & P4K_BACKLOG_IN_USE) && p4k_must_follow(run.ctx, packet->hop))
		return p4k_split(run.ctx, 0);

	p4k_count_arrival(run);
	if (p4k_role.is_audit)
		p4k_note_digest(run);
	return P4K_ADMITTED;
}
