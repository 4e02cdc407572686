// What the test programs share.
#include <core.p4>
#include <psa.p4>

header ethernet_t { bit<48> dst; bit<48> src; bit<16> type; }
struct empty_t {}

#define PORT(number) ((PortId_t) (PortIdUint_t) (number))

#define INGRESS_PARSER(name) \
    parser name(packet_in pkt, out headers_t hdr, inout metadata_t meta, \
                in psa_ingress_parser_input_metadata_t istd, in empty_t resubmitted, in empty_t recirculated)
#define INGRESS(name) \
    control name(inout headers_t hdr, inout metadata_t meta, \
                 in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd)
#define INGRESS_DEPARSER(name) \
    control name(packet_out pkt, out empty_t cloned, out empty_t resubmitted, out empty_t bridged, \
                 inout headers_t hdr, in metadata_t meta, in psa_ingress_output_metadata_t istd)

parser NoParser(packet_in pkt, out empty_t hdr, inout empty_t meta, in psa_egress_parser_input_metadata_t istd,
                in empty_t bridged, in empty_t from_ingress, in empty_t from_egress) {
    state start { transition accept; }
}
control NoEgress(inout empty_t hdr, inout empty_t meta,
                 in psa_egress_input_metadata_t istd, inout psa_egress_output_metadata_t ostd) {
    apply {}
}
control NoDeparser(packet_out pkt, out empty_t cloned, out empty_t recirculated, inout empty_t hdr, in empty_t meta,
                   in psa_egress_output_metadata_t istd, in psa_egress_deparser_input_metadata_t edstd) {
    apply {}
}

#define INGRESS_ONLY(parse, ingress, deparse) \
    PSA_Switch(IngressPipeline(parse, ingress, deparse), PacketReplicationEngine(), \
               EgressPipeline(NoParser(), NoEgress(), NoDeparser()), BufferingQueueingEngine()) main
