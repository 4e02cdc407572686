/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* What the three programs that are tuned by hand share.
 *
 * Each does its P4 program's lookups, counts and edits on p4k's own tables, and nothing that a pipeline needs besides:
 * it is attached with no hook, keeps no statistics, checks no MTU, and drops a frame that is cut short. The benchmark
 * puts the compiler's table functions before it under their P4 names, with PORT_1 and PORT_2 as ifindexes.
 */
char licence[] SEC("license") = "GPL";

#define BE16(number) __builtin_bswap16(number)
#define BE32(number) __builtin_bswap32(number)
#define AT(type, offset) (*(type *)(frame + (offset)))
#define MAC(offset) (__builtin_bswap64(AT(u64, offset)) >> 16)

enum { IPV4 = 0x0800, TAG = 0x8100, SERVICE_TAG = 0x88a8, MPLS = 0x8847, PPPOE = 0x8864, TCP = 6, UDP = 17 };

/* Declares `table` as the match of a key. */
#define LOOK_UP(table, ...)         \
	struct table##_match table; \
	table##_lookup((const u64[]){ __VA_ARGS__ }, 0, &table)

/* Declares `action` as the parameters of the match `table`. */
#define PARAMETERS(table, action, count) \
	u64 action[count];               \
	table##_##action##_params(&table, action)

/* Drops the frame unless it has `bytes` at `pointer`. In assembly, so that the verifier can follow it. */
#define NEED(pointer, bytes) asm goto("if %0 > %1 goto %l[drop]" : : "r"((pointer) + (bytes)), "r"(end) : : drop)

#define OPEN(bytes)                                                   \
	do {                                                          \
		asm volatile("%0 = *(u32 *)(%2 + 0); %1 = *(u32 *)(%2 + 4)" \
			     : "=&r"(frame), "=&r"(end)               \
			     : "r"(xdp));                             \
		NEED(frame, bytes);                                   \
	} while (0)

#define GROW(bytes)                                       \
	if ((bytes) && bpf_xdp_adjust_head(xdp, -(bytes))) \
	goto drop

INLINE u32 port_of(struct xdp_md *xdp)
{
	return xdp->ingress_ifindex == PORT_1 ? 1 : 2;
}

INLINE int send_to(u32 port)
{
	return port - 1 < 2 ? bpf_redirect(port == 1 ? PORT_1 : PORT_2, 0) : XDP_DROP;
}

INLINE void put_addresses(u8 *frame, u64 dst, u64 src)
{
	AT(u64, 0) = __builtin_bswap64(dst << 16 | src >> 32);
	AT(u32, 8) = BE32(src);
}

/* Takes one from the TTL of the IPv4 header at `frame`. */
INLINE void age(u8 *frame)
{
	u32 sum = AT(u16, 10) + BE16(0x100);

	AT(u8, 8)--;
	AT(u16, 10) = sum + ((sum + 1) >> 16);
}
