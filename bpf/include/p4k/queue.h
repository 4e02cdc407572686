/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The depth and delay of the queue at a port whose interface has a token bucket (tbf).
 *
 * BPF cannot read a qdisc. But a token bucket's schedule follows from what it is given, so the pipeline works out
 * when each frame that it sends will leave. At 1,000 bytes a second and with no burst:
 *
 *   now    sent         departures       then the depth is   and the delay
 *   0.0    500 bytes    0.5              1                   0.5
 *   0.1    1000 bytes   0.5, 1.5         2                   1.4
 *   0.7                 0.5, 1.5         1                   0.8
 *
 * Frames that others send on the interface are not seen. The compiler defines P4K_READS_QUEUES for a program that
 * asks, and no other program pays for any of this. */
#pragma once
#include "abi.h"

#ifdef P4K_READS_QUEUES

MAP(p4k_queues, BPF_MAP_TYPE_HASH, 4, sizeof(struct p4k_queue), P4K_MAX_INTERFACES, BPF_F_NO_PREALLOC);

/* Notes a frame that is about to be sent on the interface. Global, so that the verifier checks it once. */
NOINLINE int p4k_note_enqueued(u32 interface, u32 bytes)
{
	struct p4k_queue *queue = bpf_map_lookup_elem(&p4k_queues, &interface);
	if (!queue)
		return 0;

	s64 now = bpf_ktime_get_ns();
	s64 duration = bytes * queue->byte_time >> P4K_BYTE_TIME_SHIFT;
	s64 busy_until = *(volatile s64 *)&queue->busy_until;

	/* An idle port saves tokens, up to its burst. If another CPU gets in first, it has done this. */
	if (busy_until < now - queue->burst_ns)
		__sync_val_compare_and_swap(&queue->busy_until, busy_until, now - queue->burst_ns);
	/* The qdisc drops a frame that it has no room for. */
	else if (busy_until + duration - now > queue->limit_ns)
		return 0;

	s64 departure = __sync_fetch_and_add(&queue->busy_until, duration) + duration;
	queue->departures[P4K_WITHIN(__sync_fetch_and_add(&queue->count, 1), P4K_QUEUE_FRAMES)] = departure;
	return 0;
}

/* How many frames have yet to leave. Departures are in order, so this is a binary search back from the last. */
NOINLINE u32 p4k_queue_depth(u32 interface)
{
	const struct p4k_queue *queue = bpf_map_lookup_elem(&p4k_queues, &interface);
	if (!queue)
		return 0;

	s64 now = bpf_ktime_get_ns();
	u64 count = *(volatile u64 *)&queue->count;
	u64 depth = 0;

#pragma unroll
	for (u64 step = P4K_QUEUE_FRAMES / 2; step; step /= 2) {
		/* All ones if that frame is still waiting. A branch would give the verifier a path for each depth. */
		s64 is_waiting = (now - queue->departures[P4K_WITHIN(count - depth - step, P4K_QUEUE_FRAMES)]) >> 63;
		asm("" : "+r"(is_waiting));
		depth += step & is_waiting;
	}
	return depth;
}

/* Microseconds until the frames that are waiting will have left. */
NOINLINE u32 p4k_queue_delay(u32 interface)
{
	const struct p4k_queue *queue = bpf_map_lookup_elem(&p4k_queues, &interface);
	if (!queue)
		return 0;

	s64 wait_ns = *(volatile s64 *)&queue->busy_until - (s64)bpf_ktime_get_ns();
	return wait_ns > 0 ? (u64)wait_ns / 1000 : 0;
}

/* Gives `measure` of a port's queue, or zero if it has none. */
#define P4K_MEASURE_QUEUE(measure, number)                                      \
	({                                                                      \
		struct p4k_port port_ = p4k_port(number);                       \
		port_.flags & P4K_PORT_QUEUED ? (u64)measure(port_.target) : 0; \
	})

#endif
