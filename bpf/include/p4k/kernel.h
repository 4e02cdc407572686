/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The parts of Linux's BPF interface that p4k uses, so that compiling needs clang but no kernel headers. */
#pragma once

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef int s32;
typedef long long s64;

#define NULL ((void *)0)
#define SEC(name) __attribute__((section(name), used))
/* Only maps and functions need type information, and describing the rest would double clang's time. */
#define INLINE static inline __attribute__((always_inline, unused, nodebug))
#define NOINLINE __attribute__((noinline))
#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)
/* Hides what the optimiser knows of a value, so that a check which the verifier needs is kept. */
#define OPAQUE(value) asm volatile("" : "+r"(value))

/* A compiler barrier: the optimiser must read memory again, instead of keeping stored values in registers. */
#define P4K_FORGET() asm volatile("" ::: "memory")

/* Zeroes a struct up to its member `not_cleared`. */
#define P4K_CLEAR(pointer)                                                                              \
	_Pragma("unroll") for (u32 at_ = 0; at_ < __builtin_offsetof(typeof(*pointer), not_cleared); at_ += 8) \
		*(volatile u64 *)((u8 *)(pointer) + at_) = 0

/* Addresses a large struct from its 128th byte. x86 encodes offsets from -128 to 127 in one byte, so the JIT's code is
 * shorter. */
#define P4K_CENTRE(pointer)                                    \
	if (sizeof(*pointer) > 128) {                          \
		u8 *centre_ = (u8 *)(pointer) + 128;           \
		OPAQUE(centre_);                               \
		pointer = (void *)(centre_ - 128);             \
	}

/* Masks an index to below `count`, a power of two. In assembly, so that LLVM keeps the mask for the verifier. */
#define P4K_WITHIN(index, count)                                       \
	({                                                             \
		u64 within_ = (index);                                 \
		asm("%0 &= %1" : "+r"(within_) : "i"((count) - 1));    \
		within_;                                               \
	})

/* A global array in a section, and so a map, of its own. Programs address it with no lookup. The loader supplies the
 * map. */
#define P4K_ARRAY(type, name, count) type name[count] __attribute__((section(".bss." #name), aligned(8)))

/* libbpf reads a map's definition from these types. */
#define MAP_NUMBER(name, number) int (*name)[number]
#define MAP_TYPE(name, type) typeof(type) *name
#define MAP_INNER(type) typeof(type) *values[]

/* Sizes stand in for key and value types, which keeps type information out of the object. */
#define MAP_FIELDS(kind, key_bytes, value_bytes, entries, flags) \
	MAP_NUMBER(type, kind);                                  \
	MAP_NUMBER(key_size, key_bytes);                         \
	MAP_NUMBER(value_size, value_bytes);                     \
	MAP_NUMBER(max_entries, entries);                        \
	MAP_NUMBER(map_flags, flags)
#define MAP(name, ...) struct { MAP_FIELDS(__VA_ARGS__); } name SEC(".maps")

enum {
	BPF_MAP_TYPE_HASH = 1,
	BPF_MAP_TYPE_ARRAY = 2,
	BPF_MAP_TYPE_PROG_ARRAY = 3,
	BPF_MAP_TYPE_PERF_EVENT_ARRAY = 4,
	BPF_MAP_TYPE_PERCPU_ARRAY = 6,
	BPF_MAP_TYPE_LPM_TRIE = 11,
	BPF_MAP_TYPE_HASH_OF_MAPS = 13,
	BPF_MAP_TYPE_RINGBUF = 27,
};

#define BPF_F_NO_PREALLOC (1 << 0)
#define BPF_F_INNER_MAP (1 << 12)
/* The most iterations that bpf_loop allows. */
#define P4K_MAX_LOOPS (1 << 23)
#define BPF_ANY 0
#define BPF_F_INGRESS 1
#define BPF_F_CURRENT_CPU 0xffffffffULL
#define BPF_ADJ_ROOM_MAC 1
#define BPF_F_ADJ_ROOM_FIXED_GSO 1
#define BPF_F_ADJ_ROOM_ENCAP_L3_IPV4 (1 << 1)
#define BPF_F_ADJ_ROOM_ENCAP_L3_IPV6 (1 << 2)
#define BPF_F_ADJ_ROOM_ENCAP_L4_GRE (1 << 3)
#define BPF_F_ADJ_ROOM_ENCAP_L4_UDP (1 << 4)
#define BPF_F_ADJ_ROOM_ENCAP_L2_ETH (1 << 6)
#define BPF_F_ADJ_ROOM_ENCAP_L2(bytes) ((u64)(bytes) << 56)
#define BPF_CSUM_LEVEL_RESET 3

enum { P4K_ENOMEM = 12, P4K_EINVAL = 22, P4K_EALREADY = 114 };
enum { P4K_PACKET_HOST };

enum { XDP_ABORTED, XDP_DROP, XDP_PASS, XDP_TX, XDP_REDIRECT };
/* To both tcx and clsact, -1 means "run the next program". */
enum { TC_NEXT = -1, TC_DROP = 2, TC_STOLEN = 4, TC_REDIRECT = 7 };

struct xdp_md {
	u32 data, data_end, data_meta, ingress_ifindex, rx_queue_index, egress_ifindex;
};

struct __sk_buff {
	u32 len, pkt_type, mark, queue_mapping, protocol, vlan_present, vlan_tci, vlan_proto, priority;
	u32 ingress_ifindex, ifindex, tc_index, cb[5], hash, tc_classid, data, data_end, napi_id;
	u32 family, remote_ip4, local_ip4, remote_ip6[4], local_ip6[4], remote_port, local_port, data_meta;
	u64 flow_keys, tstamp;
	u32 wire_len, gso_segs;
	u64 sk;
	u32 gso_size;
};

#define HELPER(number, result, name, ...) static result (*const name)(__VA_ARGS__) = (void *)number

HELPER(1, void *, bpf_map_lookup_elem, void *map, const void *key);
HELPER(2, long, bpf_map_update_elem, void *map, const void *key, const void *value, u64 flags);
HELPER(3, long, bpf_map_delete_elem, void *map, const void *key);
HELPER(5, u64, bpf_ktime_get_ns, void);
HELPER(7, u32, bpf_get_prandom_u32, void);
HELPER(8, u32, bpf_get_smp_processor_id, void);
HELPER(9, long, bpf_skb_store_bytes, void *skb, u32 offset, const void *from, u32 length, u64 flags);
HELPER(11, long, bpf_l4_csum_replace, void *skb, u32 offset, u64 from, u64 to, u64 flags);
HELPER(12, long, bpf_tail_call, void *ctx, void *programs, u32 index);
HELPER(13, long, bpf_clone_redirect, void *skb, u32 ifindex, u64 flags);
HELPER(18, long, bpf_skb_vlan_push, void *skb, u16 protocol, u16 tci);
HELPER(19, long, bpf_skb_vlan_pop, void *skb);
HELPER(23, long, bpf_redirect, u32 ifindex, u64 flags);
HELPER(25, long, bpf_perf_event_output, void *ctx, void *map, u64 flags, void *data, u64 size);
HELPER(26, long, bpf_skb_load_bytes, const void *skb, u32 offset, void *to, u32 length);
HELPER(28, s64, bpf_csum_diff, void *from, u64 from_bytes, void *to, u64 to_bytes, u32 seed);
HELPER(32, long, bpf_skb_change_type, void *skb, u32 type);
HELPER(38, long, bpf_skb_change_tail, void *skb, u32 length, u64 flags);
HELPER(39, long, bpf_skb_pull_data, void *skb, u32 length);
HELPER(40, s64, bpf_csum_update, void *skb, u32 sum);
HELPER(43, long, bpf_skb_change_head, void *skb, u32 length, u64 flags);
HELPER(44, long, bpf_xdp_adjust_head, void *xdp, int delta);
HELPER(50, long, bpf_skb_adjust_room, void *skb, s32 delta, u32 mode, u64 flags);
HELPER(54, long, bpf_xdp_adjust_meta, void *xdp, int delta);
HELPER(131, void *, bpf_ringbuf_reserve, void *ring, u64 size, u64 flags);
HELPER(132, void, bpf_ringbuf_submit, void *data, u64 flags);
HELPER(135, long, bpf_csum_level, void *skb, u64 level);
HELPER(155, long, bpf_redirect_peer, u32 ifindex, u64 flags);
HELPER(160, u64, bpf_ktime_get_coarse_ns, void);
HELPER(163, long, bpf_check_mtu, void *ctx, u32 ifindex, u32 *mtu, s32 growth, u64 flags);
HELPER(181, long, bpf_loop, u32 count, void *callback, void *data, u64 flags);
HELPER(188, u64, bpf_xdp_get_buff_len, void *xdp);
