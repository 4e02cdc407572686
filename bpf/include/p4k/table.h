/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Lookups in the indexes that the loader builds (libs/datapath/src/state/index).
 *
 * A table owns an arena, whose first word is its root. The loader writes a whole image of the table (rows,
 * default action and index) to an unused part of the arena, and then points the root at it. A lookup reads
 * the root once, so it sees one image throughout and takes no lock. References are offsets in the arena.
 *
 *     | root | ... | default action | rows | index | rows of later edits | ... room for the next image ... |
 *        |           ^                       ^
 *        +-- miss ---+                       |
 *        +-- index --------------------------+
 *
 * To change one entry, the loader writes its row where no lookup can be, and then stores a reference to it. So a
 * lookup must read each reference once.
 *
 * Every lookup returns the offset of a row. The file that builds each index has a picture and a worked example:
 *
 *     p4k_find_direct    direct.rs        an array with an element for every key
 *     p4k_find_hash      hash.rs          a perfect hash, for exact keys
 *     p4k_find_trie      trie/            a multibit trie, for prefixes of up to 32 bits
 *     classifier.h       classifier/      a tuple space search, for everything else
 *
 * libs/artifact/src/layout/table.rs has the layout of a row.
 */
#pragma once
#include "kernel.h"

/* Tells the loader which indexes to build. Objects of formats 1 and 2 lack the section. */
const volatile u32 p4k_index_format SEC(".rodata.indexes") = 3;

/* Every member is a constant, so that nothing of it is left after inlining. */
struct p4k_table {
	u8 *arena;
	u32 arena_bytes;
	u32 key_bits;
	u32 key_words, row_words;
	/* Positions in a row, in words. */
	u32 value, mask, link, lifetime, rank;
	/* A trie's root may be packed lines. */
	u32 has_lines;
};

struct p4k_row {
	/* The action's id plus one, so that zeroed memory runs none. */
	u16 action;
	u8 hit;
	/* The entry names an action selector's group. The low half of params[0] is then the offset of a list of its
	 * members' rows, and the high half is the list's length. */
	u8 is_group;
	/* The entry's index in the table's direct counters and meters. */
	u32 cell;
	u64 params[];
};

struct p4k_root {
	/* Zero while the table is empty. */
	u32 index;
	/* The default action's row. */
	u32 miss;
};

/* A pointer into the arena. The mask changes no offset that the loader wrote, but proves the bounds to the verifier.
 * It is in assembly so that LLVM keeps it. */
#define P4K_AT(table, offset, alignment)                                                       \
	({                                                                                     \
		u64 at_ = (offset);                                                            \
		asm("%0 &= %1" : "+r"(at_) : "ri"((u64)(table).arena_bytes - (alignment)));    \
		(const void *)((table).arena + at_);                                           \
	})

INLINE const u64 *p4k_words(struct p4k_table table, u64 offset)
{
	return P4K_AT(table, offset, 8);
}

INLINE u32 p4k_u32_at(struct p4k_table table, u64 array, u64 index)
{
	return *(const volatile u32 *)P4K_AT(table, array + index * 4, 4);
}

INLINE u64 p4k_u64_at(struct p4k_table table, u64 offset)
{
	return *(const volatile u64 *)P4K_AT(table, offset, 8);
}

/* For a running total over a key's words. With a long key, LLVM would load them all first and overflow the stack. */
INLINE u64 p4k_paced(struct p4k_table table, u64 total)
{
	if (table.key_words > 8)
		asm volatile("" : "+r"(total) : : "memory");
	return total;
}

INLINE const struct p4k_row *p4k_row(struct p4k_table table, u64 offset)
{
	return (const void *)p4k_words(table, offset);
}

INLINE struct p4k_root p4k_root(struct p4k_table table)
{
	u64 root = *(volatile u64 *)table.arena;

	return (struct p4k_root){ .index = root, .miss = root >> 32 };
}

INLINE u32 p4k_find_direct(struct p4k_table table, struct p4k_root root, const u64 *key)
{
	return p4k_u32_at(table, root.index, key[0]);
}

/* The header of a perfect hash, which its buckets follow. A bucket has the offset of a block of rows, and above that a
 * multiplier that sends each of its keys to a row of its own. The multiplier's low six bits are the block's length.
 * Unused rows are copies of the default action's, so a key that happens to equal theirs gets the right answer too. */
struct p4k_hash {
	u64 bucket_count;
	/* For pair-multiply-shift, which is universal: no two keys collide under all seeds. */
	u64 seeds[][2];
};

/* A table of up to this many short keys is not hashed. Its root is odd, and leads to that many rows. */
#define P4K_FEW_ROWS 4
#define P4K_FEW_ROWS_KEY_WORDS 2

INLINE u32 p4k_has_key(struct p4k_table table, const u64 *row, const u64 *key)
{
	u64 difference = 0;

#pragma unroll
	for (u32 i = 0; i < table.key_words; i++)
		difference = p4k_paced(table, difference | (row[table.value + i] ^ key[i]));
	return !difference;
}

/* The one row that the key can be in. */
INLINE u32 p4k_hashed_row(struct p4k_table table, struct p4k_root root, const u64 *key)
{
	const struct p4k_hash *index = (const void *)p4k_words(table, root.index);
	u64 hash = 0;

#pragma unroll
	for (u32 i = 0; i < table.key_words; i++)
		hash = p4k_paced(table, hash + (index->seeds[i][0] + (u32)key[i]) * (index->seeds[i][1] + (key[i] >> 32)));

	u64 number = (hash >> 32) * index->bucket_count >> 32;
	u64 bucket = p4k_u64_at(table, root.index + (1 + 2 * table.key_words + number) * 8);
	u32 multiplier = bucket >> 32;
	u64 scattered = (u32)(hash ^ hash >> 32) * multiplier;

	return (u32)bucket + (u32)(scattered * (multiplier & 63) >> 32) * table.row_words * 8;
}

INLINE u32 p4k_find_hash(struct p4k_table table, struct p4k_root root, const u64 *key)
{
	u32 found;

	if (table.key_words <= P4K_FEW_ROWS_KEY_WORDS && root.index & 1) {
		found = root.index;
#pragma unroll
		for (u32 i = 1; i < P4K_FEW_ROWS; i++) {
			if (p4k_has_key(table, p4k_words(table, found), key))
				return found;
			found += table.row_words * 8;
		}
	} else {
		found = p4k_hashed_row(table, root, key);
	}
	return p4k_has_key(table, p4k_words(table, found), key) ? found : root.miss;
}

/* The choice in a packed line that leads to an ordinary node for the line's own six bits. */
#define P4K_LINE_OVERFLOW 7

/* An odd reference is to a node: eight times its offset, plus twice its stride, plus one. An even one is the offset of
 * the first of at most `chain` rows to compare. If none matches, the last links to the answer. An even root is the
 * offset of packed lines; see trie/lines.rs. */
INLINE u32 p4k_find_trie(struct p4k_table table, struct p4k_root root, const u64 *key, u32 depth, u32 chain)
{
	u64 address = key[0] << (32 - table.key_bits), rest = address;
	u32 found = root.index;

	if (table.has_lines && !(found & 1)) {
		u64 line = found + (address >> 14 << 6);
		u32 choice = p4k_u32_at(table, line, address >> 11 & 7) >> (address >> 6 & 28) & 7;

		found = p4k_u32_at(table, line + 32, choice);
		if (likely(!(found & 1)))
			goto compare;
		rest = (u32)(address << (choice == P4K_LINE_OVERFLOW ? 18 : 24));
	}

#pragma unroll
	for (u32 level = 0; level < depth; level++) {
		/* Move the node's stride of key bits into the upper half, where they are the index. */
		rest <<= found >> 1 & 31;
		found = p4k_u32_at(table, found >> 6 << 3, rest >> 32);
		rest = (u32)rest;
		if (!(found & 1))
			break;
	}

compare:
#pragma unroll
	for (u32 i = 0; i < chain; i++) {
		/* From the top: the prefix, an eighth of the link, and in six bits how many bits the prefix leaves free. */
		u64 prefix = p4k_words(table, found)[table.value];

		if (!((address ^ prefix >> 32) >> (prefix & 63)))
			break;
		found = (u32)prefix >> 6 << 3;
	}
	return found;
}

/* The row that holds the action and parameters: `row` itself, or that of a member of its group. */
INLINE const struct p4k_row *p4k_select(struct p4k_table table, const struct p4k_row *row, u32 hash)
{
	if (!row->is_group)
		return row;

	u64 list = row->params[0];

	return p4k_row(table, p4k_u32_at(table, (u32)list, hash % (u32)(list >> 32)));
}
