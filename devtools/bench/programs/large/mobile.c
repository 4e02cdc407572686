/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* mobile.p4 by hand. The inner packet never moves. */

enum { GTP_PORT = 2152, TUNNEL_BYTES = 36 };

/* `tunnel` is the constant 0 or TUNNEL_BYTES, the bytes of the tunnel that the packet came in. */
INLINE int forward(struct xdp_md *xdp, u8 *frame, u8 *end, const int tunnel)
{
	const int ip = 14 + tunnel;
	u64 side = 0, src_class = 0, dst_class = 0, session;

	NEED(frame, ip + 24);
	if (AT(u8, ip + 8) <= 1)
		goto drop;

	LOOK_UP(sides, port_of(xdp));
	if (sides.hit)
		sides_face_params(&sides, &side);

	u32 ports = AT(u8, ip + 9) == TCP || AT(u8, ip + 9) == UDP ? AT(u32, ip + 20) : 0;

	LOOK_UP(src_classes, BE16(ports));
	if (src_classes.hit)
		src_classes_class_src_params(&src_classes, &src_class);
	LOOK_UP(dst_classes, BE16(ports >> 16));
	if (dst_classes.hit)
		dst_classes_class_dst_params(&dst_classes, &dst_class);

	if (tunnel) {
		LOOK_UP(tunnels, BE32(AT(u32, 46)));
		if (!tunnels.hit)
			goto drop;
		tunnels_belong_params(&tunnels, &session);
	} else {
		LOOK_UP(handsets, BE32(AT(u32, ip + 16)));
		if (!handsets.hit)
			goto drop;
		handsets_belong_params(&handsets, &session);
	}

	LOOK_UP(rules, session, side, BE32(AT(u32, ip + 12)), BE32(AT(u32, ip + 16)), AT(u8, ip + 9), src_class, dst_class);
	if (!rules.hit)
		goto drop;
	PARAMETERS(rules, treat, 1);

	LOOK_UP(treatments, treat[0]);
	u64 network, target = BE32(AT(u32, ip + 16));

	age(frame + ip);
	if (treatments.action == treatments_wrap) {
		PARAMETERS(treatments, wrap, 4);
		u64 length = BE16(AT(u16, ip + 2));
		u64 sum = 0x4500 + 0x4000 + 0x4011 + TUNNEL_BYTES + length + wrap[2] + wrap[3];

		GROW(TUNNEL_BYTES - tunnel);
		OPEN(14 + TUNNEL_BYTES);
		AT(u64, 14) = __builtin_bswap64(0x4500000000004000 | (length + TUNNEL_BYTES) << 32);
		AT(u64, 22) = __builtin_bswap64(0x4011ULL << 48 | (p4k_fold16(sum) ^ 0xffff) << 32 | wrap[2]);
		AT(u64, 30) = __builtin_bswap64(wrap[3] << 32 | GTP_PORT << 16 | GTP_PORT);
		AT(u64, 38) = __builtin_bswap64((length + 16) << 48 | 0x30ff0000 | length);
		AT(u32, 46) = BE32(wrap[1]);
		network = wrap[0];
		target = wrap[3];
	} else if (treatments.hit) {
		treatments_plain_params(&treatments, &network);
		GROW(-tunnel);
		OPEN(14);
	} else {
		goto drop;
	}

	LOOK_UP(routes, network, target);
	if (!routes.hit)
		goto drop;

	PARAMETERS(routes, via, 3);
	put_addresses(frame, via[1], via[0]);
	AT(u16, 12) = BE16(IPV4);
	return send_to(via[2]);
drop:
	return XDP_DROP;
}

SEC("xdp") int tuned(struct xdp_md *xdp)
{
	u8 *frame, *end;

	OPEN(38);
	if (AT(u16, 12) != BE16(IPV4))
		goto drop;
	if (AT(u8, 23) == UDP && AT(u16, 36) == BE16(GTP_PORT))
		return forward(xdp, frame, end, TUNNEL_BYTES);
	return forward(xdp, frame, end, 0);
drop:
	return XDP_DROP;
}
