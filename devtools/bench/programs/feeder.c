/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* Sends a burst of frames out of a veth. Bottom halves are off meanwhile, so the peer then receives them in
 * one go, as it would from a NIC's ring. */
#include <p4k/kernel.h>

char licence[] SEC("license") = "GPL";

/* The loader sets this, and sizes the map to suit. */
const volatile u32 longest_frame;

struct frame {
	u32 length;
	u8 bytes[];
};

MAP(frames, BPF_MAP_TYPE_ARRAY, 4, sizeof(struct frame), 1, 0);

struct burst {
	struct __sk_buff *skb;
	u32 ifindex, first, sent;
};

static long send_one(u32 turn, struct burst *burst)
{
	struct frame *frame = bpf_map_lookup_elem(&frames, &(u32){ burst->first + turn });
	u64 length = frame ? frame->length : 0;

	OPAQUE(length);
	if (!frame || length < 1 || length > longest_frame)
		return 1;
	if (burst->skb->len != length && bpf_skb_change_tail(burst->skb, length, 0))
		return 1;
	if (bpf_skb_store_bytes(burst->skb, 0, frame->bytes, length, 0) || bpf_clone_redirect(burst->skb, burst->ifindex, 0))
		return 1;
	burst->sent++;
	return 0;
}

/* Its packet holds the ifindex, the first frame's number and how many to send. Returns how many it did. */
SEC("tc") int feed(struct __sk_buff *skb)
{
	u32 order[3];

	if (bpf_skb_load_bytes(skb, 0, order, sizeof(order)))
		return 0;

	struct burst burst = { skb, order[0], order[1], 0 };

	bpf_loop(order[2], send_one, &burst, 0);
	return burst.sent;
}
