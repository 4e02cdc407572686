// Follows the fragments of a datagram. Part of <p4k/net.p4>.

// What the fragments of one datagram share. With the ingress port in it, no other port can add to a datagram.
struct net_datagram_t { bit<128> src; bit<128> dst; bit<32> id; bit<32> port; bit<8> protocol; bool is_ipv6; }

net_datagram_t net_datagram_of(in net_packet_t packet, in net_port_t ingress_port) {
    net_flow_t flow = packet.flow;
    return { flow.src.ip, flow.dst.ip, packet.fragment.id, net_port_bits(ingress_port), flow.protocol, flow.is_ipv6 };
}

struct net_datagram_state_t {
    bit<16> src_port;
    bit<16> dst_port;
    net_echo_t echo;
    // The datagram's length, once the last fragment has told it, less the bytes that have come.
    bit<16> missing;
}

// Gives a later fragment the flow of its first, and so the kind IP. One that overtakes its first stays as it is.
control NetFragments(inout net_packet_t packet, in net_port_t ingress_port)(bit<32> size) {
    Map<net_datagram_t, net_datagram_state_t>(size = size, idle_timeout_ms = 10_000) datagrams;

    apply {
        if (!packet.is_fragment || packet.kind == NetKind.UNREADABLE) { return; }

        net_datagram_t datagram = net_datagram_of(packet, ingress_port);
        net_datagram_state_t known = { packet.flow.src.port, packet.flow.dst.port, packet.flow.echo, 0 };
        if (packet.kind == NetKind.LATER_FRAGMENT) {
            if (!datagrams.lookup(datagram, known)) { return; }

            packet.flow.src.port = known.src_port;
            packet.flow.dst.port = known.dst_port;
            packet.flow.echo = known.echo;
            packet.kind = NetKind.IP;
        }

        // A complete datagram is forgotten at once, or a steady stream of them would fill the map.
        known.missing = known.missing - packet.fragment.length;
        if (packet.fragment.is_last) { known.missing = known.missing + packet.fragment.start + packet.fragment.length; }
        if (known.missing == 0) { datagrams.remove(datagram); } else { datagrams.insert(datagram, known); }
    }
}
