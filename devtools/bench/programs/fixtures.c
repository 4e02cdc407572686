/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The programs that do nothing, and those that receive frames at the far end. */
#include <p4k/kernel.h>

char licence[] SEC("license") = "GPL";

struct tally {
	/* Frames go on to the stack, where a socket can check their bytes. */
	u64 is_passing;
	u64 frames;
};

MAP(tally, BPF_MAP_TYPE_ARRAY, 4, sizeof(struct tally), 1, 0);

INLINE int count_and_keep(void)
{
	struct tally *counts = bpf_map_lookup_elem(&tally, &(u32){ 0 });

	if (!counts)
		return 0;
	counts->frames++;
	return counts->is_passing;
}

SEC("xdp") int nothing_xdp(struct xdp_md *xdp)
{
	return XDP_DROP;
}

SEC("tc") int nothing_tc(struct __sk_buff *skb)
{
	return TC_DROP;
}

SEC("xdp") int sink_xdp(struct xdp_md *xdp)
{
	return count_and_keep() ? XDP_PASS : XDP_DROP;
}

SEC("tc") int sink_tc(struct __sk_buff *skb)
{
	return count_and_keep() ? TC_NEXT : TC_DROP;
}
