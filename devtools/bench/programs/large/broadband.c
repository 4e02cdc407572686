/* SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only */
/* broadband.p4 by hand, for a subscriber's frames and for plain IPv4 from the core. It resizes a frame once. */

enum { PPP_IPV4 = 0x21, LINE_BYTES = 16, PLAN_BYTES = 10 };

/* `line_bytes` is the constant 0 or LINE_BYTES, the bytes of the tags and PPPoE that the frame came with. */
INLINE int forward(struct xdp_md *xdp, u8 *frame, u8 *end, const int line_bytes)
{
	const int ip = 14 + line_bytes;
	u32 port = port_of(xdp), length = end - frame;
	u64 line = 0, session = 0, plan[2] = {};

	NEED(frame, ip + 20);
	if (line_bytes && (AT(u16, 16) != BE16(TAG) || AT(u16, 20) != BE16(PPPOE) || AT(u16, 28) != BE16(PPP_IPV4)))
		goto drop;

	u32 outer = line_bytes ? BE16(AT(u16, 14)) & 0xfff : 0;
	u32 inner = line_bytes ? BE16(AT(u16, 18)) & 0xfff : 0;

	LOOK_UP(admitted, port, line_bytes != 0, outer, inner);
	if (!admitted.hit)
		goto drop;
	LOOK_UP(gateways, port, MAC(0), line_bytes ? PPPOE : IPV4);
	if (!gateways.hit)
		goto drop;
	LOOK_UP(routes, BE32(AT(u32, ip + 16)));
	if (!routes.hit || AT(u8, ip + 8) <= 1)
		goto drop;
	PARAMETERS(routes, via, 3);

	LOOK_UP(uplinks, via[2]);
	if (uplinks.action == uplinks_to_line) {
		uplinks_to_line_params(&uplinks, plan);
		outer = plan[0];
		inner = plan[1];
	} else if (uplinks.hit) {
		uplinks_to_core_params(&uplinks, plan);
	}

	LOOK_UP(lines, outer, inner);
	if (lines.hit)
		lines_on_line_params(&lines, &line);

	if (line_bytes) {
		LOOK_UP(control_codes, AT(u8, 23));
		LOOK_UP(subscribers, line, BE16(AT(u16, 24)), BE32(AT(u32, ip + 12)));
		if (control_codes.hit || !subscribers.hit) {
			spoofed_count(line, 1, length);
			goto drop;
		}
		uploaded_count(line, 1, length);
	} else {
		LOOK_UP(sessions, line);
		if (sessions.hit) {
			sessions_in_session_params(&sessions, &session);
			offered_count(line, 1, length);

			LOOK_UP(premium_traffic, line, BE32(AT(u32, ip + 12)), AT(u8, ip + 1) >> 2);
			if (p4k_meter(premium_traffic.hit ? premium_find(line) : ordinary_find(line), P4K_GREEN, length) == P4K_RED)
				goto drop;
			OPEN(ip + 20);
		}
	}

	age(frame + ip);
	if (uplinks.action == uplinks_to_line) {
		u64 ppp_length = BE16(AT(u16, ip + 2)) + 2;

		delivered_count(line, 1, length + PLAN_BYTES - line_bytes / 2);
		GROW(LINE_BYTES - line_bytes);
		OPEN(14 + LINE_BYTES);
		AT(u64, 12) = __builtin_bswap64((u64)TAG << 48 | plan[0] << 32 | (u64)TAG << 16 | plan[1]);
		AT(u64, 20) = __builtin_bswap64((u64)PPPOE << 48 | 0x1100ULL << 32 | session << 16 | ppp_length);
		AT(u16, 28) = BE16(PPP_IPV4);
	} else {
		LOOK_UP(trunks, via[2], plan[0]);
		if (trunks.action == trunks_untagged) {
			GROW(-line_bytes);
			OPEN(14);
			AT(u16, 12) = BE16(IPV4);
		} else if (trunks.action == trunks_tagged) {
			GROW(4 - line_bytes);
			OPEN(18);
			AT(u32, 12) = BE32((u32)TAG << 16 | plan[0]);
			AT(u16, 16) = BE16(IPV4);
		} else {
			goto drop;
		}
	}

	put_addresses(frame, via[1], via[0]);
	return send_to(via[2]);
drop:
	return XDP_DROP;
}

SEC("xdp") int tuned(struct xdp_md *xdp)
{
	u8 *frame, *end;

	OPEN(14);
	if (AT(u16, 12) == BE16(IPV4))
		return forward(xdp, frame, end, 0);
	if (AT(u16, 12) == BE16(TAG) || AT(u16, 12) == BE16(SERVICE_TAG))
		return forward(xdp, frame, end, LINE_BYTES);
drop:
	return XDP_DROP;
}
