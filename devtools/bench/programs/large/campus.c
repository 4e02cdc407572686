/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* campus.p4 by hand, for IPv4 unicast. A tag that would be pushed and then stripped never enters the frame. */

INLINE u32 path_hash(u32 address, u16 port)
{
	u32 crc = ~address;

	crc = CRC32[3][crc & 255] ^ CRC32[2][crc >> 8 & 255] ^ CRC32[1][crc >> 16 & 255] ^ CRC32[0][crc >> 24];
	crc ^= port;
	return (u16) ~(CRC32[1][crc & 255] ^ CRC32[0][crc >> 8 & 255] ^ crc >> 16);
}

/* `tag` is the constant 0 or 4, the bytes of the tag that the frame came with. */
INLINE int forward(struct xdp_md *xdp, u8 *frame, u8 *end, const int tag)
{
	const int ip = 14 + tag;
	u32 port = port_of(xdp), length = end - frame;
	u32 vlan = tag ? BE16(AT(u16, 14)) & 0xfff : 0;
	u32 is_tagged = tag != 0;

	NEED(frame, ip + 24);
	if (AT(u16, ip - 2) != BE16(IPV4))
		goto drop;
	received_count(port, 1, length);

	LOOK_UP(access_ports, port, is_tagged);
	if (access_ports.action == access_ports_join) {
		PARAMETERS(access_ports, join, 1);
		vlan = join[0];
		is_tagged = 1;
	}

	LOOK_UP(known, MAC(6));
	if (unlikely(!known.hit))
		strangers_send((const u64[]){ MAC(6), port });

	u32 ports = AT(u8, ip + 9) == TCP || AT(u8, ip + 9) == UDP ? AT(u32, ip + 20) : 0;
	u64 dst = MAC(0);

	LOOK_UP(gateways, dst, vlan);
	if (gateways.hit) {
		struct routes_match routes;

		routes_lookup((const u64[]){ BE32(AT(u32, ip + 16)) }, path_hash(AT(u32, ip + 12), ports), &routes);
		if (AT(u8, ip + 8) <= 1 || !routes.hit)
			goto drop;

		PARAMETERS(routes, via, 3);
		put_addresses(frame, via[1], via[0]);
		dst = via[1];
		vlan = via[2];
		age(frame + ip);
	}

	LOOK_UP(stations, dst, vlan);
	if (stations.action != stations_unicast)
		goto drop;
	PARAMETERS(stations, unicast, 1);

	LOOK_UP(acl, BE32(AT(u32, ip + 12)), BE32(AT(u32, ip + 16)), AT(u8, ip + 9), BE16(ports), BE16(ports >> 16));
	if (acl.action == acl_deny)
		goto drop;

	if (is_tagged) {
		LOOK_UP(exits, unicast[0]);
		if (exits.hit)
			sent_count(&exits, 1, length + 8 - tag);
		is_tagged = exits.action != exits_untag;
		if (exits.action == exits_retag) {
			PARAMETERS(exits, retag, 1);
			vlan = retag[0];
		}
	}

	if (is_tagged || tag) {
		u64 first = AT(u64, 0);
		u32 rest = AT(u32, 8), priority = tag ? BE16(AT(u16, 14)) & 0xf000 : 0;

		GROW(4 * (int)is_tagged - tag);
		OPEN(16);
		AT(u64, 0) = first;
		AT(u32, 8) = rest;
		if (is_tagged)
			AT(u32, 12) = BE32(TAG << 16 | priority | vlan);
	}
	return send_to(unicast[0]);
drop:
	return XDP_DROP;
}

SEC("xdp") int tuned(struct xdp_md *xdp)
{
	u8 *frame, *end;

	OPEN(18);
	return AT(u16, 12) == BE16(TAG) ? forward(xdp, frame, end, 4) : forward(xdp, frame, end, 0);
drop:
	return XDP_DROP;
}
