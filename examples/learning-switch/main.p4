#include <p4k/net.p4>

control Switch(inout net_headers_t hdr, inout net_packet_t packet,
               in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    Map<bit<48>, PortId_t>(size = 4096, idle_timeout_ms = 300000) stations;
    NetReturnPath(65536) return_path;

    action pass_on() { send_to_port(ostd, P4K_PORT_PASS_ON); }
    table gateways {
        key = { hdr.ethernet.dst: exact; }
        actions = { pass_on; NoAction; }
        size = 64;
    }

    action flood() { send_to_port(ostd, P4K_PORT_FLOOD); }
    table unknown {
        actions = { flood; pass_on; }
        default_action = flood();
    }

    apply {
        PortId_t port;
        bool is_from_node = net_is_from_node(istd.ingress_port);
        bool is_station = !is_from_node && hdr.ethernet.src[40:40] == 0;
        // A lookup keeps the entry alive, and costs less than an insertion.
        if (is_station && !(stations.lookup(hdr.ethernet.src, port) && port == istd.ingress_port)) {
            stations.insert(hdr.ethernet.src, istd.ingress_port);
        }
        if (!is_from_node && gateways.apply().hit) { return; }

        // The replies of a Service must go back through the node.
        bool via_node;
        return_path.apply(hdr, packet, istd.ingress_port, via_node);

        if (via_node) {
            pass_on();
        } else if (!stations.lookup(hdr.ethernet.dst, port)) {
            unknown.apply();
        } else if (port != istd.ingress_port) {
            send_to_port(ostd, port);
        }
    }
}

NET_MAIN(Switch());
