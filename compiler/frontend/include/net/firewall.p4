// A stateful firewall at each port. Part of <p4k/net.p4>.

// `passes` holds for neighbour discovery, for an IP packet that `may_open` a connection, and for the rest of that
// connection at the same port. So between two ports, each decides for itself. The ports need `traffic: Both`.
control NetFirewall(in net_headers_t hdr, inout net_packet_t packet, in net_port_t ingress_port, in bool may_open,
                    out bool passes)(bit<32> size) {
    NetFragments(4096) fragments;
    NetConnections(size) connections;

    apply {
        fragments.apply(packet, ingress_port);

        bit<64> no_mark = 0;
        NetDirection direction;
        NetTrack track = may_open ? NetTrack.OPEN : NetTrack.FIND;
        connections.apply(hdr, packet, net_port_number(ingress_port), track, no_mark, direction);

        // What may open a connection passes even if there is no room to remember it.
        bool is_allowed = may_open && packet.kind == NetKind.IP;
        passes = is_allowed || direction != NetDirection.UNKNOWN || packet.kind == NetKind.NEIGHBOUR;
    }
}
