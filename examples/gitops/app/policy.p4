// Pods send to no port above this one, whatever the table says.
const bit<16> MAX_PORT = 65535;

control Policy(inout net_headers_t hdr, inout net_packet_t packet,
               in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    action block() { ingress_drop(ostd); }
    table ports {
        key = { packet.flow.dst.port: exact @name("hdr.l4.dst"); }
        actions = { block; NoAction; }
    }

    apply {
        // A frame is dropped unless it is sent somewhere.
        if (packet.kind == NetKind.UNREADABLE || packet.kind == NetKind.OTHER) { return; }
        send_to_port(ostd, P4K_PORT_PASS_ON);

        // A later fragment has no ports, and is of no use without the first.
        if (hdr.tcp.isValid() || hdr.udp.isValid() || hdr.sctp.isValid()) {
            if (packet.flow.dst.port > MAX_PORT) { block(); } else { ports.apply(); }
        }
    }
}
