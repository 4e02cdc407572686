// Lets a program send packets straight to ports without breaking Services. Part of <p4k/net.p4>.
//
// kube-proxy has the node translate a request, and the reply must go through the node to be translated back.
// Nothing in the reply shows that, so these controls watch the requests. The ports need `traffic: Both`.

// For a program that may be the only way between its ports. `via_node` holds for what the node delivers, and for
// what that port sends in the same connection. The program passes those on.
control NetReturnPath(inout net_headers_t hdr, inout net_packet_t packet, in net_port_t ingress_port,
                      out bool via_node)(bit<32> size) {
    NetFragments(4096) fragments;
    // Marked with the MAC address that they came from.
    NetConnections(size) delivered;

    apply {
        fragments.apply(packet, ingress_port);

        bool is_from_node = net_is_from_node(ingress_port);
        bit<64> mac = (bit<64>) hdr.ethernet.src;
        NetDirection direction;
        NetTrack track = is_from_node ? NetTrack.MARK : NetTrack.FIND;
        delivered.apply(hdr, packet, net_port_number(ingress_port), track, mac, direction);
        via_node = is_from_node || direction != NetDirection.UNKNOWN;

        // The port may have sent its reply to an address that only a pipeline knows, such as a router's.
        if (via_node && !is_from_node && hdr.ethernet.dst != (bit<48>) mac) { hdr.ethernet.dst = (bit<48>) mac; }
    }
}

// For a program that only offers a quicker way than the node's. `may_skip_node` holds for a connection that it
// saw a port open, until the node delivers any of it. So whatever it does not know is left to the node.
control NetShortcut(in net_headers_t hdr, in net_packet_t packet, in net_port_t ingress_port,
                    out bool may_skip_node)(bit<32> size) {
    // Marked with 1 while they skip the node.
    NetConnections(size) connections;

    apply {
        bool is_from_node = net_is_from_node(ingress_port);
        bool opens = packet.flow.protocol != PROTOCOL_TCP || net_is_syn(hdr);

        bit<64> mark = is_from_node ? 64w0 : 64w1;
        NetDirection direction;
        NetTrack track = is_from_node ? NetTrack.MARK : opens ? NetTrack.OPEN : NetTrack.FIND;
        connections.apply(hdr, packet, 0, track, mark, direction);

        may_skip_node = !is_from_node && direction != NetDirection.UNKNOWN && mark == 1;
    }
}
