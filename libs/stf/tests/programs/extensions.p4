// What <p4k.p4> adds. A frame names an operation, and holds a key and a value.
#include "common.p4"

header request_t { bit<8> operation; bit<8> key; bit<8> value; bit<8> outcome; }
struct headers_t { ethernet_t ethernet; request_t request; }
struct metadata_t {}

parser Headers(packet_in pkt, out headers_t hdr) {
    state start { pkt.extract(hdr.ethernet); pkt.extract(hdr.request); transition accept; }
}

INGRESS_PARSER(ParseIn) { state start { Headers.apply(pkt, hdr); transition accept; } }
INGRESS(In) {
    Map<bit<8>, bit<8>>(2) lasting;
    Map<bit<8>, bit<8>>(2, 1) fleeting;
    apply {
        bool done = false;
        send_to_port(ostd, PORT(2));
        switch (hdr.request.operation) {
            1: { done = lasting.insert(hdr.request.key, hdr.request.value); }
            2: { done = lasting.lookup(hdr.request.key, hdr.request.value); }
            3: { lasting.remove(hdr.request.key); }
            4: { done = fleeting.insert(hdr.request.key, hdr.request.value); }
            5: { done = fleeting.contains(hdr.request.key); }
            6: { p4k_bypass_egress(); }
            7: { send_to_port(ostd, P4K_PORT_FLOOD); }
            8: { p4k_skip(3); send_to_port(ostd, P4K_PORT_PASS_ON); }
        }
        hdr.request.outcome = (bit<8>) (bit<1>) done;
    }
}
INGRESS_DEPARSER(DeparseIn) { apply { pkt.emit(hdr); } }

parser ParseOut(packet_in pkt, out headers_t hdr, inout metadata_t meta, in psa_egress_parser_input_metadata_t istd,
                in empty_t bridged, in empty_t from_ingress, in empty_t from_egress) {
    state start { Headers.apply(pkt, hdr); transition accept; }
}
control Out(inout headers_t hdr, inout metadata_t meta,
            in psa_egress_input_metadata_t istd, inout psa_egress_output_metadata_t ostd) {
    apply { hdr.request.outcome[7:4] = 0xe; }
}
control DeparseOut(packet_out pkt, out empty_t cloned, out empty_t recirculated, inout headers_t hdr, in metadata_t meta,
                   in psa_egress_output_metadata_t istd, in psa_egress_deparser_input_metadata_t edstd) {
    apply { pkt.emit(hdr); }
}

PSA_Switch(IngressPipeline(ParseIn(), In(), DeparseIn()), PacketReplicationEngine(),
           EgressPipeline(ParseOut(), Out(), DeparseOut()), BufferingQueueingEngine()) main;
