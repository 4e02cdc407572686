// All of a PSA program but its ingress control, which goes between this file and main.p4.
#include <core.p4>
#include <psa.p4>

header ethernet_t { bit<48> dst; bit<48> src; bit<16> type; }
header arp_t {
    bit<48> kind; bit<16> operation;
    bit<48> sender_mac; bit<32> sender_ip; bit<48> target_mac; bit<32> target_ip;
}
header ipv4_t {
    bit<4> version; bit<4> ihl; bit<8> tos; bit<16> length; bit<16> id; bit<3> flags; bit<13> offset;
    bit<8> ttl; bit<8> protocol; bit<16> checksum; bit<32> src; bit<32> dst;
}
header ipv6_t { bit<32> flow; bit<16> length; bit<8> next; bit<8> hops; bit<128> src; bit<128> dst; }
header ports_t { bit<16> src; bit<16> dst; }
struct headers_t { ethernet_t ethernet; arp_t arp; ipv4_t ipv4; ipv6_t ipv6; ports_t l4; }
struct empty_t {}

parser Parse(packet_in packet, out headers_t hdr, inout empty_t meta,
             in psa_ingress_parser_input_metadata_t istd, in empty_t resubmit, in empty_t recirculate) {
    state start {
        packet.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) {
#ifdef PARSE_IPV4
            0x0800: ipv4;
#endif
#ifdef PARSE_IPV6
            0x86dd: ipv6;
#endif
#ifdef PARSE_ARP
            0x0806: arp;
#endif
            default: accept;
        }
    }
#ifdef PARSE_IPV4
    state ipv4 {
        packet.extract(hdr.ipv4);
#ifdef PARSE_PORTS
        transition select(hdr.ipv4.ihl, hdr.ipv4.protocol) { (5, 6): l4; (5, 17): l4; default: accept; }
    }
    state l4 {
        packet.extract(hdr.l4);
#endif
        transition accept;
    }
#endif
#ifdef PARSE_IPV6
    state ipv6 { packet.extract(hdr.ipv6); transition accept; }
#endif
#ifdef PARSE_ARP
    state arp { packet.extract(hdr.arp); transition accept; }
#endif
}

// Takes one from the TTL, and mends the checksum as RFC 1624 does.
action age(inout ipv4_t ipv4) {
    bit<32> sum = (bit<32>) ipv4.checksum + 0x100;
    ipv4.ttl = ipv4.ttl - 1;
    ipv4.checksum = sum[15:0] + (sum >= 0xffff ? 16w1 : 16w0);
}

#define INGRESS control Main(inout headers_t hdr, inout empty_t meta, \
    in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd)
