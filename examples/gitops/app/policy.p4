// Pods send to no port above this one, whatever the table says.
const bit<16> MAX_PORT = 65535;

control Policy(inout headers_t hdr, inout empty_t meta,
               in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    action block() { ingress_drop(ostd); }
    table ports {
        key = { hdr.l4.dst: exact; }
        actions = { block; NoAction; }
    }

    apply {
        send_to_port(ostd, (PortId_t) 0);  // pass on
        if (hdr.l4.isValid()) {
            if (hdr.l4.dst > MAX_PORT) { block(); } else { ports.apply(); }
        }
    }
}
