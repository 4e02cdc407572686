// A switch that reaches some stations through VXLAN, at port 3.
#include <p4k/ingress_only.p4>

header ethernet_t { bit<48> dst; bit<48> src; bit<16> type; }
header ipv4_t {
    bit<4> version; bit<4> ihl; bit<8> tos; bit<16> length; bit<16> id; bit<3> flags; bit<13> offset;
    bit<8> ttl; bit<8> protocol; bit<16> checksum; bit<32> src; bit<32> dst;
}
header udp_t { bit<16> src; bit<16> dst; bit<16> length; bit<16> checksum; }
header vxlan_t { bit<8> flags; bit<24> reserved; bit<24> vni; bit<8> reserved_too; }
struct headers_t { ethernet_t outer; ipv4_t ipv4; udp_t udp; vxlan_t vxlan; ethernet_t ethernet; }
struct metadata_t { bit<16> length; }

const PortId_t UNDERLAY = (PortId_t) 3;
const bit<16> VXLAN_PORT = 4789;

parser Parse(packet_in pkt, out headers_t hdr, inout metadata_t meta,
             in psa_ingress_parser_input_metadata_t istd, in empty_t resubmit, in empty_t recirculate) {
    state start {
        meta.length = (bit<16>) pkt.length();
        transition select(istd.ingress_port) { UNDERLAY: outer; default: ethernet; }
    }
    state outer { pkt.extract(hdr.outer); transition select(hdr.outer.type) { 0x0800: ipv4; default: accept; } }
    state ipv4 {
        pkt.extract(hdr.ipv4);
        transition select(hdr.ipv4.ihl, hdr.ipv4.offset, hdr.ipv4.protocol) { (5, 0, 17): udp; default: accept; }
    }
    state udp { pkt.extract(hdr.udp); transition select(hdr.udp.dst) { VXLAN_PORT: vxlan; default: accept; } }
    state vxlan { pkt.extract(hdr.vxlan); transition ethernet; }
    state ethernet { pkt.extract(hdr.ethernet); transition accept; }
}

control Main(inout headers_t hdr, inout metadata_t meta,
             in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    InternetChecksum() sum;

    action forward(PortId_t port) {
        hdr.outer.setInvalid();
        hdr.ipv4.setInvalid();
        hdr.udp.setInvalid();
        hdr.vxlan.setInvalid();
        send_to_port(ostd, port);
    }
    action encapsulate(bit<24> vni, bit<32> local_ip, bit<32> remote_ip, bit<48> mac, bit<48> next_hop) {
        hdr.outer = { next_hop, mac, 0x0800 };
        hdr.ipv4 = { 4, 5, 0, meta.length + 36, 0, 0b010, 0, 64, 17, 0, local_ip, remote_ip };
        hdr.udp = { 49152, VXLAN_PORT, meta.length + 16, 0 };
        hdr.vxlan = { 0x08, 0, vni, 0 };
        sum.clear();
        sum.add(hdr.ipv4);
        hdr.ipv4.checksum = sum.get();
        if (istd.ingress_port != UNDERLAY) { send_to_port(ostd, UNDERLAY); }
    }
    table stations {
        key = { hdr.ethernet.dst: exact; }
        actions = { forward; encapsulate; }
    }

    apply {
        if (hdr.ethernet.isValid()) { stations.apply(); }
    }
}

P4K_INGRESS_ONLY(headers_t, metadata_t, Parse(), Main());
