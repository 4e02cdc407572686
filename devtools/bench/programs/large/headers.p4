// The headers of the three large programs, and the parameters that PSA gives each of their blocks.
#include <core.p4>
#include <psa.p4>

const bit<16> IPV4 = 0x0800;
const bit<16> TAG = 0x8100;
const bit<16> SERVICE_TAG = 0x88a8;
const bit<16> MPLS = 0x8847;
const bit<16> PPPOE_DISCOVERY = 0x8863;
const bit<16> PPPOE_SESSION = 0x8864;
const bit<8> TCP = 6;
const bit<8> UDP = 17;

header ethernet_t { bit<48> dst; bit<48> src; bit<16> type; }
header tag_t { bit<3> priority; bit<1> may_drop; bit<12> vlan; bit<16> type; }
header ipv4_t {
    bit<4> version; bit<4> ihl; bit<6> dscp; bit<2> ecn; bit<16> length; bit<16> id; bit<3> flags; bit<13> offset;
    bit<8> ttl; bit<8> protocol; bit<16> checksum; bit<32> src; bit<32> dst;
}
header tcp_t {
    bit<16> src; bit<16> dst; bit<32> sequence; bit<32> acknowledged; bit<4> words; bit<12> flags;
    bit<16> window; bit<16> checksum; bit<16> urgent;
}
header udp_t { bit<16> src; bit<16> dst; bit<16> length; bit<16> checksum; }
struct empty_t {}

// Takes one from the TTL, and mends the checksum as RFC 1624 does.
control Age(inout ipv4_t ipv4) {
    InternetChecksum() sum;
    apply {
        sum.subtract({ ipv4.checksum, ipv4.ttl, ipv4.protocol });
        ipv4.ttl = ipv4.ttl - 1;
        sum.add({ ipv4.ttl, ipv4.protocol });
        ipv4.checksum = sum.get();
    }
}

#define INGRESS_PARSER parser IngressParse(packet_in pkt, out headers_t hdr, inout metadata_t meta, \
    in psa_ingress_parser_input_metadata_t istd, in empty_t resubmitted, in empty_t recirculated)
#define INGRESS control Arrive(inout headers_t hdr, inout metadata_t meta, \
    in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd)
#define INGRESS_DEPARSER control IngressDeparse(packet_out pkt, out empty_t cloned, out empty_t resubmitted, \
    out empty_t normal, inout headers_t hdr, in metadata_t meta, in psa_ingress_output_metadata_t istd)
#define EGRESS_PARSER parser EgressParse(packet_in pkt, out headers_t hdr, inout metadata_t meta, \
    in psa_egress_parser_input_metadata_t istd, in empty_t normal, in empty_t of_ingress, in empty_t of_egress)
#define EGRESS control Leave(inout headers_t hdr, inout metadata_t meta, \
    in psa_egress_input_metadata_t istd, inout psa_egress_output_metadata_t ostd)
#define EGRESS_DEPARSER control EgressDeparse(packet_out pkt, out empty_t cloned, out empty_t recirculated, \
    inout headers_t hdr, in metadata_t meta, in psa_egress_output_metadata_t istd, \
    in psa_egress_deparser_input_metadata_t edstd)
#define SWITCH PSA_Switch(IngressPipeline(IngressParse(), Arrive(), IngressDeparse()), PacketReplicationEngine(), \
    EgressPipeline(EgressParse(), Leave(), EgressDeparse()), BufferingQueueingEngine()) main
