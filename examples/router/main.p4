#include <p4k/ingress_only.p4>

header ethernet_t { bit<48> dst; bit<48> src; bit<16> type; }
header ipv4_t {
    bit<4> version; bit<4> ihl; bit<8> tos; bit<16> length; bit<16> id; bit<3> flags; bit<13> offset;
    bit<8> ttl; bit<8> protocol; bit<16> checksum; bit<32> src; bit<32> dst;
}
struct headers_t { ethernet_t ethernet; ipv4_t ipv4; }
struct metadata_t { bit<32> ports; }

parser Parse(packet_in pkt, out headers_t hdr, inout metadata_t meta,
             in psa_ingress_parser_input_metadata_t istd, in empty_t resubmit, in empty_t recirculate) {
    state start {
        pkt.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) { 0x0800: ipv4; default: accept; }
    }
    state ipv4 {
        pkt.extract(hdr.ipv4);
        meta.ports = 0;
        // The fragments of a packet must take one path, so their ports do not count.
        transition select(hdr.ipv4.ihl, hdr.ipv4.flags[0:0] ++ hdr.ipv4.offset, hdr.ipv4.protocol) {
            (5, 0, 6): ports;
            (5, 0, 17): ports;
            default: accept;
        }
    }
    state ports { meta.ports = pkt.lookahead<bit<32>>(); transition accept; }
}

control Router(inout headers_t hdr, inout metadata_t meta,
               in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    ActionSelector(PSA_HashAlgorithm_t.CRC32, 4096, 32) next_hops;
    InternetChecksum() sum;

    action forward(PortId_t port, bit<48> mac) {
        hdr.ethernet = { mac, hdr.ethernet.dst, hdr.ethernet.type };
        sum.set_state(~hdr.ipv4.checksum);
        sum.subtract({ hdr.ipv4.ttl, hdr.ipv4.protocol });
        hdr.ipv4.ttl = hdr.ipv4.ttl |-| 1;
        sum.add({ hdr.ipv4.ttl, hdr.ipv4.protocol });
        hdr.ipv4.checksum = sum.get();
        send_to_port(ostd, port);
        if (hdr.ipv4.ttl == 0) { ingress_drop(ostd); }
    }
    table routes {
        key = {
            hdr.ipv4.dst: lpm;
            hdr.ipv4.src ++ hdr.ipv4.dst ++ hdr.ipv4.protocol ++ meta.ports: selector @name("flow");
        }
        actions = { forward; NoAction; }
        psa_implementation = next_hops;
        size = 4096;
    }

    apply {
        send_to_port(ostd, P4K_PORT_PASS_ON);
        if (hdr.ipv4.isValid()) { routes.apply(); }
    }
}

P4K_INGRESS_ONLY(headers_t, metadata_t, Parse(), Router());
