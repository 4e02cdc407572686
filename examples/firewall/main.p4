#include <p4k/net.p4>

control Firewall(inout net_headers_t hdr, inout net_packet_t packet,
                 in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    NetFragments(4096) fragments;
    NetConnections(65536) connections;
    NetTrack track = NetTrack.FIND;

    action allow() { track = NetTrack.OPEN; }
    action deny() {}
    // The other family's addresses are zero, so an entry that names no address is for both.
    table policy {
        key = {
            hdr.ipv4.isValid() ? hdr.ipv4.src : 0: ternary @name("meta.src");
            hdr.ipv4.isValid() ? hdr.ipv4.dst : 0: ternary @name("meta.dst");
            packet.flow.protocol: optional @name("meta.protocol");
            packet.flow.dst.port: range @name("meta.dst_port");
            hdr.ipv6.isValid() ? hdr.ipv6.src : 0: ternary @name("meta.src6");
            hdr.ipv6.isValid() ? hdr.ipv6.dst : 0: ternary @name("meta.dst6");
        }
        actions = { allow; deny; }
        default_action = deny();
        size = 4096;
    }

    apply {
        fragments.apply(packet, istd.ingress_port);
        policy.apply();

        bit<64> no_mark = 0;
        NetDirection direction;
        connections.apply(hdr, packet, 0, track, no_mark, direction);

        // A frame is dropped unless it is sent somewhere.
        if (packet.kind == NetKind.NEIGHBOUR || direction != NetDirection.UNKNOWN) {
            send_to_port(ostd, P4K_PORT_PASS_ON);
        }
    }
}

NET_MAIN(Firewall());
