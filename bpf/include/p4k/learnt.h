/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Table entries that the data plane writes. They live in a hash map, and the control plane's entries take
 * precedence. */
#pragma once
#include "kernel.h"

struct p4k_learnt {
	u64 action;
	/* Zero for an entry that never ages. */
	u64 idle_ns;
	u64 last_hit;
};

/* An entry that has timed out counts as absent, though it stays in the map until the loader deletes it. */
INLINE struct p4k_learnt *p4k_find_learnt(void *map, const u64 *key)
{
	struct p4k_learnt *entry = bpf_map_lookup_elem(map, key);

	if (!entry || !entry->idle_ns)
		return entry;

	u64 last_hit = *(volatile u64 *)&entry->last_hit;
	u64 idle = bpf_ktime_get_coarse_ns() - last_hit;

	if (idle > entry->idle_ns)
		return NULL;
	/* The clock is coarse, so a busy entry's cache line is seldom written. */
	if (idle)
		entry->last_hit = last_hit + idle;
	return entry;
}

INLINE void p4k_set_idle(struct p4k_learnt *entry, u64 idle_ns)
{
	*(volatile u64 *)&entry->last_hit = bpf_ktime_get_coarse_ns();
	*(volatile u64 *)&entry->idle_ns = idle_ns;
}

INLINE void p4k_count_learnt(u64 *counter, u32 packets, u32 bytes)
{
	__sync_fetch_and_add(&counter[0], packets);
	__sync_fetch_and_add(&counter[1], bytes);
}
