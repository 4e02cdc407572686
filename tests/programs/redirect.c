/* Delivers the probes of delivery.p4's way REDIRECT as Cilium and Calico do, into the pod behind the veth TARGET. */
static long (*load_bytes)(void *skb, unsigned offset, void *to, unsigned length) = (void *)26;
static long (*change_type)(void *skb, unsigned type) = (void *)32;
static long (*redirect_peer)(unsigned interface, unsigned long flags) = (void *)155;

__attribute__((section("tc"))) int deliver(void *skb)
{
	unsigned char frame[38];
	if (load_bytes(skb, 0, frame, sizeof(frame)) || frame[23] != 17 || frame[36] != 0x70 || frame[37] >> 4 != 5)
		return -1;

	change_type(skb, 0);
	return redirect_peer(TARGET, 0);
}
