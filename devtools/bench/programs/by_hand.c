/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* What p4k is measured against: XDP as one writes it by hand, on the kernel's hash and LPM maps. */
#include <p4k/kernel.h>

#define ETHERTYPE_IPV4 __builtin_bswap16(0x0800)

char licence[] SEC("license") = "GPL";

struct mac {
	u16 parts[3];
};

struct ethernet {
	struct mac dst, src;
	u16 type;
};

struct ipv4 {
	u8 version_and_length, tos;
	u16 length, id, fragment;
	u8 ttl, protocol;
	u16 checksum;
	u32 src, dst;
};

struct prefix {
	u32 length, address;
};

struct next_hop {
	u32 ifindex;
	struct mac mac;
};

MAP(stations, BPF_MAP_TYPE_HASH, sizeof(struct mac), sizeof(u32), 1, 0);
MAP(routes, BPF_MAP_TYPE_LPM_TRIE, sizeof(struct prefix), sizeof(struct next_hop), 1, BPF_F_NO_PREALLOC);

SEC("xdp") int forward(struct xdp_md *xdp)
{
	struct ethernet *ethernet = (void *)(long)xdp->data;

	if ((void *)(ethernet + 1) > (void *)(long)xdp->data_end)
		return XDP_DROP;

	u32 *ifindex = bpf_map_lookup_elem(&stations, &ethernet->dst);

	return ifindex ? bpf_redirect(*ifindex, 0) : XDP_DROP;
}

SEC("xdp") int route(struct xdp_md *xdp)
{
	struct ethernet *ethernet = (void *)(long)xdp->data;
	struct ipv4 *ipv4 = (void *)(ethernet + 1);

	if ((void *)(ipv4 + 1) > (void *)(long)xdp->data_end || ethernet->type != ETHERTYPE_IPV4 || ipv4->ttl <= 1)
		return XDP_DROP;

	struct prefix key = { 32, ipv4->dst };
	struct next_hop *next = bpf_map_lookup_elem(&routes, &key);

	if (!next)
		return XDP_DROP;

	u32 sum = ipv4->checksum + __builtin_bswap16(0x100);

	ethernet->dst = next->mac;
	ipv4->ttl--;
	ipv4->checksum = sum + (sum >= 0xffff);
	return bpf_redirect(next->ifindex, 0);
}
