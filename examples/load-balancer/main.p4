#include <p4k/net.p4>

control Balancer(inout net_headers_t hdr, inout net_packet_t packet,
                 in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    NetFragments(4096) fragments;
    // What each direction of a flow becomes.
    Map<net_flow_t, net_flow_t>(size = 131072, idle_timeout_ms = 600000) translations;
    ActionSelector(PSA_HashAlgorithm_t.CRC32, 1024, 32) servers;
    net_flow_t to;

    action serve(bit<32> ip, bit<16> port) { to.dst = { (bit<128>) ip, port }; }
    table services {
        key = {
            hdr.ipv4.dst: exact;
            hdr.ipv4.protocol: exact;
            packet.flow.dst.port: exact @name("hdr.ports.dst");
            hdr.ipv4.src: selector;
            packet.flow.src.port: selector @name("hdr.ports.src");
        }
        actions = { serve; NoAction; }
        psa_implementation = servers;
    }

    apply {
        send_to_port(ostd, P4K_PORT_PASS_ON);
        if (!hdr.ipv4.isValid()) { return; }

        fragments.apply(packet, istd.ingress_port);
        if (packet.kind != NetKind.IP) { return; }

        if (!translations.lookup(net_flow_of(packet), to)) {
            if (!hdr.tcp.isValid() && !hdr.udp.isValid()) { return; }

            to = packet.flow;
            services.apply();
            if (to == packet.flow) { return; }

            bool is_stored = translations.insert(net_reversed(to), net_reversed(packet.flow));
            if (!is_stored || !translations.insert(packet.flow, to)) { ingress_drop(ostd); }
        }
        net_rewrite(hdr, packet, to);
    }
}

NET_MAIN(Balancer());
