// For a PSA program that is only an ingress parser and an ingress control. It ends with
//     P4K_INGRESS_ONLY(headers_t, metadata_t, MyParser(), MyIngress());
// which declares `main`, with a deparser that emits every valid header and an egress that does nothing.
// The parser's resubmit and recirculate metadata are `empty_t`.
#ifndef __P4K_INGRESS_ONLY_P4__
#define __P4K_INGRESS_ONLY_P4__

#include <psa.p4>
#include <p4k.p4>

struct empty_t {}

parser P4kNoParser(
    packet_in pkt, out empty_t hdr, inout empty_t meta, in psa_egress_parser_input_metadata_t istd,
    in empty_t normal, in empty_t clone_i2e, in empty_t clone_e2e) {
    state start { transition accept; }
}

control P4kNoEgress(
    inout empty_t hdr, inout empty_t meta, in psa_egress_input_metadata_t istd,
    inout psa_egress_output_metadata_t ostd) {
    apply {}
}

control P4kNoDeparser(
    packet_out pkt, out empty_t clone, out empty_t recirculate, inout empty_t hdr, in empty_t meta,
    in psa_egress_output_metadata_t istd, in psa_egress_deparser_input_metadata_t edstd) {
    apply {}
}

// Declares `main` for a program that has an ingress deparser of its own.
#define P4K_NO_EGRESS(PARSER, INGRESS, DEPARSER) \
    PSA_Switch(IngressPipeline(PARSER, INGRESS, DEPARSER), PacketReplicationEngine(), \
               EgressPipeline(P4kNoParser(), P4kNoEgress(), P4kNoDeparser()), BufferingQueueingEngine()) main

#define P4K_INGRESS_ONLY(HEADERS, METADATA, PARSER, INGRESS) \
    control P4kEmit( \
        packet_out pkt, out empty_t clone, out empty_t resubmit, out empty_t normal, inout HEADERS hdr, \
        in METADATA meta, in psa_ingress_output_metadata_t istd) { \
        apply { pkt.emit(hdr); } \
    } \
    P4K_NO_EGRESS(PARSER, INGRESS, P4kEmit())

#endif
