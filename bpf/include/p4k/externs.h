/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Counters, meters, locks and digests. */
#pragma once
#include "bits.h"

/* A cell's address. The index is already in range, but the verifier needs a check that LLVM cannot remove. */
INLINE void *p4k_cell(u8 *cells, u64 index, u64 count, u32 stride)
{
	asm("if %0 < %1 goto +1; %0 = 0" : "+r"(index) : "ri"(count));
	return cells + index * stride;
}

INLINE void p4k_count(void *map, u32 cell, u32 packets, u32 bytes)
{
	u64 *counter = bpf_map_lookup_elem(map, &cell);

	if (counter) {
		counter[0] += packets;
		counter[1] += bytes;
	}
}

INLINE void p4k_note_hit(u64 *last_hit)
{
	u64 now = bpf_ktime_get_coarse_ns();

	if (*last_hit != now)
		*last_hit = now;
}

/* A token bucket that needs no lock. It holds the tokens made since boot less those spent, and never more
 * than its burst. CPUs that race may overdraw it by a frame each, which later frames repay. */
struct p4k_bucket {
	u64 spent;
	/* Tokens in a nanosecond: the whole number, and the fraction in 2^-64. */
	u64 whole, fraction;
	/* The burst plus one, or zero in a meter without rates. */
	u64 limit;
};

struct p4k_meter {
	struct p4k_bucket peak, committed;
};

enum { P4K_GREEN, P4K_YELLOW, P4K_RED };

/* Racing CPUs cannot overdraw a bucket by more than this. A larger debt means that its rate was changed. */
#define P4K_MAX_DEBT (1ULL << 26)

/* Takes `cost` tokens, and returns whether there were enough. The caller must read `spent` before `now`, or it could
 * include tokens that another CPU took at a later time. */
INLINE u32 p4k_spend(struct p4k_bucket *bucket, u64 spent, u64 now, u64 cost)
{
	u64 made = now * bucket->whole + p4k_multiply_high(now, bucket->fraction);
	u64 burst = bucket->limit - 1;
	u64 tokens = made - spent;

	/* The bucket has overflowed, or its rate has changed. Either way it restarts as full. */
	if (tokens + P4K_MAX_DEBT > burst + P4K_MAX_DEBT) {
		if (cost > burst)
			return 0;
		if (__sync_val_compare_and_swap(&bucket->spent, spent, made - burst + cost) == spent)
			return 1;
	} else if ((s64)tokens < (s64)cost) {
		return 0;
	}
	__sync_fetch_and_add(&bucket->spent, cost);
	return 1;
}

/* RFC 2698's two-rate three-colour marker. Global, so that the verifier checks it once. */
NOINLINE u32 p4k_mark(struct p4k_meter *meter, u32 colour, u32 cost)
{
	if (!meter)
		return P4K_GREEN;

	u64 peak = *(volatile u64 *)&meter->peak.spent;
	u64 committed = *(volatile u64 *)&meter->committed.spent;
	u64 now = bpf_ktime_get_ns();

	if (colour >= P4K_RED || !p4k_spend(&meter->peak, peak, now, cost))
		return P4K_RED;
	if (colour == P4K_YELLOW || !p4k_spend(&meter->committed, committed, now, cost))
		return P4K_YELLOW;
	return P4K_GREEN;
}

/* NULL for a meter without rates, which marks everything green. */
INLINE struct p4k_meter *p4k_if_configured(struct p4k_meter *meter)
{
	return meter->peak.limit ? meter : NULL;
}

INLINE u32 p4k_meter(struct p4k_meter *meter, u32 colour, u32 cost)
{
	return meter ? p4k_mark(meter, colour, cost) & 3 : P4K_GREEN;
}

/* Takes a whole batch's cost if that leaves every segment its colour, and returns whether it did. */
INLINE u32 p4k_take_tokens(struct p4k_meter *meter, u32 colour, u32 cost)
{
	u64 peak = *(volatile u64 *)&meter->peak.spent;
	u64 committed = *(volatile u64 *)&meter->committed.spent;
	u64 now = bpf_ktime_get_ns();

	if (colour >= P4K_RED)
		return 1;
	if (!p4k_spend(&meter->peak, peak, now, cost))
		return 0;
	if (colour == P4K_YELLOW || p4k_spend(&meter->committed, committed, now, cost))
		return 1;
	__sync_fetch_and_add(&meter->peak.spent, -(u64)cost);
	return 0;
}

INLINE void p4k_return_tokens(struct p4k_meter *meter, u32 colour, u32 cost)
{
	if (colour < P4K_RED)
		__sync_fetch_and_add(&meter->peak.spent, -(u64)cost);
	if (colour == P4K_GREEN)
		__sync_fetch_and_add(&meter->committed.spent, -(u64)cost);
}

struct p4k_lock {
	u64 held;
};

/* A lock's holder runs for microseconds, unless a hypervisor has stopped its CPU. A frame that waits longer than
 * this under `@atomic` is dropped. */
#define P4K_ATOMIC_WAIT_NS 1000000
/* The loader takes a register cell's lock too, and can be preempted while it holds it. So this wait is longer, since
 * going on without the lock could leave the cell half written. */
#define P4K_CELL_WAIT_NS 50000000

struct p4k_waiter {
	struct p4k_lock *lock;
	u64 deadline;
	u32 has_lock;
};

INLINE u32 p4k_try_lock(struct p4k_lock *lock)
{
	return !__sync_val_compare_and_swap(&lock->held, 0, 1);
}

static long p4k_try_again(u32 turn, struct p4k_waiter *waiter)
{
	/* The clock is read first, so that a waiter whose own CPU was paused gets one more try. */
	int is_late = bpf_ktime_get_ns() > waiter->deadline;

	if (!*(volatile u64 *)&waiter->lock->held && p4k_try_lock(waiter->lock)) {
		waiter->has_lock = 1;
		return 1;
	}
	return is_late ? 1 : 0;
}

/* Returns whether it got the lock in time. */
NOINLINE u32 p4k_wait_for_lock(struct p4k_lock *lock, u32 wait_ns)
{
	struct p4k_waiter waiter = { lock, bpf_ktime_get_ns() + wait_ns };

	if (!lock)
		return 0;
	bpf_loop(P4K_MAX_LOOPS, p4k_try_again, &waiter, 0);
	return waiter.has_lock;
}

INLINE u32 p4k_acquire(struct p4k_lock *lock, u32 wait_ns)
{
	return likely(p4k_try_lock(lock)) || p4k_wait_for_lock(lock, wait_ns);
}

INLINE void p4k_release(struct p4k_lock *lock)
{
	__sync_lock_test_and_set(&lock->held, 0);
}

struct p4k_common {
	struct p4k_lock lock;
	u64 rest_of_cache_line[7];
	u64 lost_digests;
	u64 log_second, log_lines;
};

#define P4K_LOG_LINES_PER_SECOND 100

INLINE u32 p4k_may_log(struct p4k_common *common)
{
	u64 second = bpf_ktime_get_coarse_ns() / 1000000000;

	if (common->log_second != second) {
		common->log_second = second;
		common->log_lines = 0;
	}
	return common->log_lines < P4K_LOG_LINES_PER_SECOND &&
	       __sync_fetch_and_add(&common->log_lines, 1) < P4K_LOG_LINES_PER_SECOND;
}
