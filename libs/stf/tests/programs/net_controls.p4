// The controls of <p4k/net.p4> that follow connections at ports. The ingress port picks the one to test.
#include <p4k/net.p4>

// Every frame goes to port 9, and its source MAC address holds the answer.
control Probe(inout net_headers_t hdr, inout net_packet_t packet,
                in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    NetReturnPath(16) return_path;
    NetShortcut(3) shortcut;
    NetFirewall(3) firewall;

    apply {
        bool answer;
        bit<32> port = net_port_number(istd.ingress_port);
        if (port == 1 || port == 2) {
            return_path.apply(hdr, packet, istd.ingress_port, answer);
        } else if (port == 3 || port == 4) {
            shortcut.apply(hdr, packet, istd.ingress_port, answer);
        } else {
            firewall.apply(hdr, packet, istd.ingress_port, !net_is_from_node(istd.ingress_port), answer);
        }

        hdr.ethernet.src = answer ? 48w1 : 48w0;
        send_to_port(ostd, (PortId_t) 9);
    }
}

NET_MAIN(Probe());
