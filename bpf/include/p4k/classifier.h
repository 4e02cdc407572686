/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The lookup for ternary and range keys, and for long prefixes: a tuple space search.
 *
 * Rules are shared out among a few groups. A group has a mask of bits that all its rules match on, and a
 * hash table, keyed by those bits, of short chains of rules. Each row has a rank, and the lower wins. Chains are in
 * that order, and groups in the order of their best ranks.
 *
 *     root.index --> header --> group --- next ---> group --- next ---> end
 *                                 | buckets[hash of key & mask]
 *                                 v
 *                                row --- link ---> row --- link ---> end
 *
 * The search starts with the default action as its best row. It leaves a chain at the first row that cannot beat
 * the best, and ends at the first such group. To tell that without reading the row, an image is built with the
 * better rows at the higher offsets. The rows of edits lie above them all, and so are always read.
 *
 * A search reads many chains, and the loader may edit several meanwhile. So the header has an epoch, which each edit
 * raises, and a search takes only rows that were alive in the epoch at which it began.
 * libs/datapath/src/state/index/classifier has worked examples.
 */
#pragma once
#include "table.h"

/* At the end of a chain. */
#define P4K_NO_ROW 0
/* Of the default action, and of the group that ends the list. */
#define P4K_WORST_RANK 0x7fffffffffffffffULL

struct p4k_group {
	/* No row of the group has a better one. */
	u64 best_rank;
	/* The offset of the buckets. Each is twice a row's offset, with a filter in its low four bits. Two more bits of
	 * a hash are its tag, and the filter has the bit for the tag of each rule in the chain. A key with another tag
	 * need not read the row, which in a large table is a cache miss. */
	u32 buckets;
	/* How far to shift the hash to leave a bucket's number and a tag, and the offset of the next group. */
	u32 shift;
	u64 next;
	u64 mask[];
};

/* A row lives for `span` epochs from that of its birth, which is zero unless an edit wrote it. */
struct p4k_lifetime {
	u32 birth, span;
};

/* Where a search stands: the next group, the next row of the present chain, and the best match so far. */
struct p4k_cursor {
	u32 group, epoch, row, best;
	u64 best_rank;
	/* No row at this offset or below can beat the best. */
	u64 floor;
};

/* Adds a word to a hash, whose upper bits are the good ones. */
INLINE u64 p4k_mix(u64 hash, u64 word)
{
	return (hash ^ hash >> 32 ^ word) * 0x9e3779b97f4a7c15ULL;
}

/* Whether number < other. A plain comparison would teach the verifier bounds, which makes each path through the search a
 * new state to check. For the same reason groups are linked, though they are consecutive. */
INLINE u32 p4k_precedes(u64 number, u64 other)
{
	s64 difference = number - other;

	OPAQUE(difference);
	return difference < 0;
}

/* The verifier follows every iteration of a loop, so one call takes at most this many steps. Few need more. */
#define P4K_STEPS_PER_CALL 16
/* Enough for most lookups in a table of one group. Those then avoid a call, which can cost as much as the lookup. */
#define P4K_STEPS_INLINE 3
#define P4K_UNFINISHED 0

/* Returns the best row, or P4K_UNFINISHED with the cursor where the search must go on. */
INLINE u32 p4k_classify(struct p4k_table table, const u64 *key, struct p4k_cursor *cursor, u32 steps,
			u32 (*in_ranges)(const u64 *key, const u64 *row))
{
	u64 next_group = cursor->group, candidate = cursor->row, best_rank = cursor->best_rank, floor = cursor->floor;

#pragma nounroll
	for (u32 step = 0; step < steps; step++) {
		/* Once the chain has nothing better to offer, probe the next group. */
		if (!p4k_precedes(floor, candidate)) {
			const struct p4k_group *group = (const void *)p4k_words(table, next_group);
			u64 hash = 0;

			if (!p4k_precedes(group->best_rank, best_rank))
				return cursor->best;

#pragma unroll
			for (u32 i = 0; i < table.key_words; i++)
				hash = p4k_paced(table, p4k_mix(hash, key[i] & group->mask[i]));
			hash >>= group->shift;
			next_group = group->next;

			u64 bucket = p4k_u32_at(table, group->buckets, hash >> 2);

			/* A multiplication is cheaper than a branch that is hard to predict. */
			candidate = (bucket >> 1) * (bucket >> (hash & 3) & 1);
			if (!p4k_precedes(floor, candidate))
				continue;
		}

		const u64 *row = p4k_words(table, candidate);
		const volatile struct p4k_lifetime *lifetime = (const void *)(row + table.lifetime);
		u64 difference = 0;

#pragma unroll
		for (u32 i = 0; i < table.key_words; i++)
			difference = p4k_paced(table, difference | ((key[i] & row[table.mask + i]) ^ row[table.value + i]));
		if (difference || !in_ranges(key, row) || !p4k_precedes(cursor->epoch - lifetime->birth, lifetime->span)) {
			candidate = *(const volatile u32 *)(row + table.link);
			continue;
		}

		u64 rank = table.rank ? row[table.rank] : row[table.link] >> 32 << 31;

		if (p4k_precedes(rank, best_rank)) {
			cursor->best = candidate;
			best_rank = rank;
		}
		if (!lifetime->birth)
			floor = candidate;
		candidate = P4K_NO_ROW;
	}

	*cursor = (struct p4k_cursor){ next_group, cursor->epoch, candidate, cursor->best, best_rank, floor };
	return P4K_UNFINISHED;
}

/* Defines name_find for the table `name`. The functions that it calls are global, so that the verifier
 * checks them once, and not for each state in which a program reaches them. */
#define P4K_CLASSIFIER(name, words)                                                            \
	struct name##_search {                                                                 \
		struct p4k_cursor cursor;                                                      \
		u64 key[words];                                                                \
	};                                                                                     \
	NOINLINE u32 name##_steps(struct name##_search *search)                                \
	{                                                                                      \
		if (!search)                                                                   \
			return P4K_UNFINISHED;                                                 \
		return p4k_classify(name, search->key, &search->cursor, P4K_STEPS_PER_CALL,    \
				    name##_in_ranges);                                         \
	}                                                                                      \
	static long name##_resume(u32 turn, struct name##_search **search)                     \
	{                                                                                      \
		u32 best = name##_steps(*search);                                              \
		if (best == P4K_UNFINISHED)                                                    \
			return 0;                                                              \
		(*search)->cursor.best = best;                                                 \
		return 1;                                                                      \
	}                                                                                      \
	NOINLINE u32 name##_finish(struct name##_search *search)                               \
	{                                                                                      \
		struct name##_search *context = search;                                        \
		if (!search)                                                                   \
			return P4K_UNFINISHED;                                                 \
		bpf_loop(P4K_MAX_LOOPS, name##_resume, &context, 0);                           \
		return search->cursor.best;                                                    \
	}                                                                                      \
	INLINE u32 name##_find(struct p4k_root root, struct name##_search *search)             \
	{                                                                                      \
		u64 header = p4k_u64_at(name, root.index);                                     \
		struct p4k_cursor cursor = { header, header >> 32, P4K_NO_ROW, root.miss,      \
					     P4K_WORST_RANK, P4K_NO_ROW };                     \
		u32 best = p4k_classify(name, search->key, &cursor, P4K_STEPS_INLINE,          \
					name##_in_ranges);                                     \
		if (likely(best != P4K_UNFINISHED))                                            \
			return best;                                                           \
		search->cursor = cursor;                                                       \
		best = name##_steps(search);                                                   \
		return likely(best != P4K_UNFINISHED) ? best : name##_finish(search);          \
	}
