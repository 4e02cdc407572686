#include <p4k/net.p4>

control Router(inout net_headers_t hdr, inout net_packet_t packet,
               in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    NetReturnPath(65536) return_path;
    ActionSelector(PSA_HashAlgorithm_t.CRC32, 4096, 32) next_hops;

    // The fragments of a packet must take one path, so their ports do not count.
    bit<32> ports = packet.is_fragment ? 0 : packet.flow.src.port ++ packet.flow.dst.port;

    action forward(PortId_t port, bit<48> mac) {
        hdr.ethernet = { mac, hdr.ethernet.dst, hdr.ethernet.type };
        net_decrement_ttl(hdr.ipv4);
        send_to_port(ostd, port);
        if (hdr.ipv4.ttl == 0) { ingress_drop(ostd); }
    }
    table routes {
        key = {
            hdr.ipv4.dst: lpm;
            hdr.ipv4.src ++ hdr.ipv4.dst ++ hdr.ipv4.protocol ++ ports: selector @name("flow");
        }
        actions = { forward; NoAction; }
        psa_implementation = next_hops;
        size = 4096;
    }

    apply {
        send_to_port(ostd, P4K_PORT_PASS_ON);
        if (!hdr.ipv4.isValid() || hdr.vlans[0].isValid()) { return; }

        // The replies of a Service must go back through the node.
        bool via_node;
        return_path.apply(hdr, packet, istd.ingress_port, via_node);
        if (!via_node) { routes.apply(); }
    }
}

NET_MAIN(Router());
