// Gives a packet other addresses and ports. Part of <p4k/net.p4>.
//
// An IPv4 address sums to the same with zeros in front of it, so one patch serves both families.

void net_set_addresses(inout ipv4_t ipv4, inout ipv6_t ipv6, in net_flow_t to) {
    if (ipv4.isValid()) {
        bit<32> src = (bit<32>) to.src.ip;
        bit<32> dst = (bit<32>) to.dst.ip;
        ipv4.checksum = net_patched(ipv4.checksum, ipv4.src ++ ipv4.dst, src ++ dst);
        ipv4.src = src;
        ipv4.dst = dst;
    } else {
        ipv6.src = to.src.ip;
        ipv6.dst = to.dst.ip;
    }
}

void net_rewrite_udp(inout udp_t udp, in net_flow_t from, in net_flow_t to) {
    udp.checksum = net_patched_udp(udp.checksum, { from.src, from.dst }, { to.src, to.dst });
    udp.src = to.src.port;
    udp.dst = to.dst.port;
}

// Only in IPv6 does ICMP's checksum cover the addresses.
void net_rewrite_icmp(inout icmp_t icmp, in net_flow_t from, in net_flow_t to) {
    if (from.echo.is_request || from.echo.is_reply) {
        icmp.checksum = net_patched(icmp.checksum, icmp.id, to.echo.id);
        icmp.id = to.echo.id;
    }
    if (from.is_ipv6) {
        icmp.checksum = net_patched(icmp.checksum, { from.src.ip, from.dst.ip }, { to.src.ip, to.dst.ip });
    }
}

// The words of a quote that a rewrite may change. The checksum of IPv4's header makes up for its addresses.
bit<16> net_sum_of_quote(in net_quote_t quote) {
    net_sum.set_state(0);
    if (quote.ipv6.isValid()) { net_sum.add({ quote.ipv6.src, quote.ipv6.dst }); }
    if (quote.ports.isValid()) { net_sum.add({ quote.ports.src, quote.ports.dst }); }
    if (quote.tcp.isValid()) { net_sum.add(quote.tcp.checksum); }
    if (quote.udp.isValid()) { net_sum.add({ quote.udp.src, quote.udp.dst, quote.udp.checksum }); }
    if (quote.icmp.isValid()) { net_sum.add({ quote.icmp.checksum, quote.icmp.id }); }
    return ~net_sum.get();
}

void net_rewrite_quote(inout icmp_t icmp, inout net_quote_t quote, in net_flow_t from, in net_flow_t to) {
    bit<16> before = net_sum_of_quote(quote);

    net_set_addresses(quote.ipv4, quote.ipv6, to);
    if (from.protocol == PROTOCOL_TCP) {
        quote.ports.src = to.src.port;
        quote.ports.dst = to.dst.port;
    }
    if (quote.tcp.isValid()) {
        quote.tcp.checksum = net_patched(quote.tcp.checksum, { from.src, from.dst }, { to.src, to.dst });
    }
    if (quote.udp.isValid()) { net_rewrite_udp(quote.udp, from, to); }
    if (quote.icmp.isValid()) { net_rewrite_icmp(quote.icmp, from, to); }

    icmp.checksum = net_patched(icmp.checksum, before, net_sum_of_quote(quote));
}

// Moves an IP packet from `net_flow_of(packet)` to the flow `to`, of the same family, and patches every checksum.
// SCTP keeps its ports, since its CRC cannot be patched.
void net_rewrite(inout net_headers_t hdr, inout net_packet_t packet, in net_flow_t to) {
    net_flow_t from = packet.flow;
    packet.flow.src.ip = to.src.ip;
    packet.flow.dst.ip = to.dst.ip;
    if (!packet.is_error) { packet.flow.echo.id = to.echo.id; }
    if (from.protocol == PROTOCOL_TCP || from.protocol == PROTOCOL_UDP) { packet.flow = to; }

    if (hdr.tcp.isValid()) {
        hdr.tcp.checksum = net_patched(hdr.tcp.checksum, { from.src, from.dst }, { to.src, to.dst });
        hdr.tcp.src = to.src.port;
        hdr.tcp.dst = to.dst.port;
    } else if (hdr.udp.isValid()) {
        net_rewrite_udp(hdr.udp, from, to);
    } else if (hdr.icmp.isValid()) {
        if (packet.is_error) {
            // A router on the way keeps its own address, unless the peer's is being changed.
            if (to.src.ip == packet.quoted.dst.ip) { packet.flow.src.ip = from.src.ip; }
            net_rewrite_quote(hdr.icmp, hdr.quote, packet.quoted, net_reversed(to));
            packet.quoted = net_reversed(to);
        }
        net_rewrite_icmp(hdr.icmp, from, packet.flow);
    }

    net_set_addresses(hdr.ipv4, hdr.ipv6, packet.flow);
}
