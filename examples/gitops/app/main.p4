// Refuses some destination ports of TCP and UDP over IPv4.
#include <core.p4>
#include <psa.p4>

header ethernet_t { bit<48> dst; bit<48> src; bit<16> type; }
header ipv4_t {
    bit<4> version; bit<4> ihl; bit<8> tos; bit<16> length;
    bit<16> id; bit<3> flags; bit<13> offset;
    bit<8> ttl; bit<8> protocol; bit<16> checksum;
    bit<32> src; bit<32> dst;
}
header ports_t { bit<16> src; bit<16> dst; }
struct headers_t { ethernet_t ethernet; ipv4_t ipv4; ports_t l4; }
struct empty_t {}

parser Parse(packet_in pkt, out headers_t hdr, inout empty_t meta,
             in psa_ingress_parser_input_metadata_t istd, in empty_t resubmit, in empty_t recirculate) {
    state start {
        pkt.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) { 0x0800: ipv4; default: accept; }
    }
    state ipv4 {
        pkt.extract(hdr.ipv4);
        transition select(hdr.ipv4.ihl, hdr.ipv4.offset, hdr.ipv4.protocol) {
            (5, 0, 6): l4;
            (5, 0, 17): l4;
            default: accept;
        }
    }
    state l4 {
        pkt.extract(hdr.l4);
        transition accept;
    }
}

#include "policy.p4"

control Emit(packet_out pkt, out empty_t clone, out empty_t resubmit, out empty_t normal,
             inout headers_t hdr, in empty_t meta, in psa_ingress_output_metadata_t istd) {
    apply { pkt.emit(hdr); }
}

parser NoParse(packet_in pkt, out empty_t hdr, inout empty_t meta, in psa_egress_parser_input_metadata_t istd,
               in empty_t normal, in empty_t clone_i2e, in empty_t clone_e2e) {
    state start { transition accept; }
}
control NoEgress(inout empty_t hdr, inout empty_t meta,
                 in psa_egress_input_metadata_t istd, inout psa_egress_output_metadata_t ostd) {
    apply {}
}
control NoEmit(packet_out pkt, out empty_t clone, out empty_t recirculate, inout empty_t hdr, in empty_t meta,
               in psa_egress_output_metadata_t istd, in psa_egress_deparser_input_metadata_t edstd) {
    apply {}
}

PSA_Switch(IngressPipeline(Parse(), Policy(), Emit()), PacketReplicationEngine(),
           EgressPipeline(NoParse(), NoEgress(), NoEmit()), BufferingQueueingEngine()) main;
