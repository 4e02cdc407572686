#include <p4k/ingress_only.p4>

header ethernet_t { bit<48> dst; bit<48> src; bit<16> type; }
struct headers_t { ethernet_t ethernet; }

parser Parse(packet_in pkt, out headers_t hdr, inout empty_t meta,
             in psa_ingress_parser_input_metadata_t istd, in empty_t resubmit, in empty_t recirculate) {
    state start { pkt.extract(hdr.ethernet); transition accept; }
}

control Switch(inout headers_t hdr, inout empty_t meta,
               in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    Map<bit<48>, PortId_t>(size = 4096, idle_timeout_ms = 300000) stations;

    action pass_on() { send_to_port(ostd, P4K_PORT_PASS_ON); }
    table gateways {
        key = { hdr.ethernet.dst: exact; }
        actions = { pass_on; NoAction; }
        size = 64;
    }

    apply {
        PortId_t port;
        bool is_group_address = hdr.ethernet.src[40:40] == 1;
        // A lookup keeps the entry alive, and costs less than an insertion.
        if (!is_group_address && !(stations.lookup(hdr.ethernet.src, port) && port == istd.ingress_port)) {
            stations.insert(hdr.ethernet.src, istd.ingress_port);
        }
        if (gateways.apply().hit) { return; }
        if (!stations.lookup(hdr.ethernet.dst, port)) {
            send_to_port(ostd, P4K_PORT_FLOOD);
        } else if (port != istd.ingress_port) {
            send_to_port(ostd, port);
        }
    }
}

P4K_INGRESS_ONLY(headers_t, empty_t, Parse(), Switch());
