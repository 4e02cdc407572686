/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* The filters of a detour, which leads a pod's interface that is no veth through one that is.
 * libs/datapath/src/detour has a picture. Each program is loaded for one filter, with the ifindex of the interface
 * that it sends to.
 */
#include <p4k/abi.h>

const volatile struct p4k_config p4k_config SEC(".rodata.p4k");
char p4k_licence[] SEC("license") = "GPL";

#define TARGET p4k_config.slot
#define PACKET_OTHERHOST 3

/* Says in skb->cb that a frame is back from the detour. It crosses no veth, where GRO could overwrite it. */
INLINE void mark(struct __sk_buff *skb)
{
	skb->cb[0] = p4k_config.secret;
	skb->cb[1] = p4k_config.secret >> 32;
}

INLINE int take_mark(struct __sk_buff *skb)
{
	if (skb->cb[0] != (u32)p4k_config.secret || skb->cb[1] != p4k_config.secret >> 32)
		return 0;

	skb->cb[0] = 0;
	return 1;
}

/* At the ingress and the egress of the pod's interface. */
SEC("tc") int p4k_divert(struct __sk_buff *skb)
{
	return take_mark(skb) ? TC_NEXT : bpf_redirect(TARGET, 0);
}

/* The same, at the ingress of an interface that has no MAC address, as netkit in L3 mode. Every frame is its own. */
SEC("tc") int p4k_divert_l3(struct __sk_buff *skb)
{
	if (!take_mark(skb))
		return bpf_redirect(TARGET, 0);

	if (skb->pkt_type == PACKET_OTHERHOST)
		bpf_skb_change_type(skb, P4K_PACKET_HOST);
	return TC_NEXT;
}

/* Joins the two veths on the node. */
SEC("tc") int p4k_relay(struct __sk_buff *skb)
{
	return bpf_redirect(TARGET, 0);
}

/* Has the pod's interface send a frame that the pipelines have passed. */
SEC("tc") int p4k_resume_out(struct __sk_buff *skb)
{
	mark(skb);
	return bpf_redirect(TARGET, 0);
}

/* Has it receive one. */
SEC("tc") int p4k_resume_in(struct __sk_buff *skb)
{
	mark(skb);
	return bpf_redirect(TARGET, BPF_F_INGRESS);
}
