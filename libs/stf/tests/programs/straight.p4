// Ingress may push a tag that egress may strip. Frames keep to a straight path, or leave it at each place they can.
#include "common.p4"

const bit<16> TAG = 0x8100;

// The destination address says what to do.
header link_t {
    bit<8> port; bit<3> unused; bit<1> lie; bit<1> group; bit<1> age; bit<1> strip; bit<1> push; bit<80> rest; bit<16> type;
}
header tag_t { bit<16> vlan; bit<16> type; }
header ipv4_t { bit<64> start; bit<8> ttl; bit<8> protocol; bit<80> rest; }
header tcp_t { bit<16> src; bit<144> rest; }
header udp_t { bit<16> src; bit<48> rest; }
struct headers_t { link_t link; tag_t tag; ipv4_t ipv4; tcp_t tcp; udp_t udp; }
struct metadata_t { bit<16> src; }

INGRESS_PARSER(Parse) {
    state start { pkt.extract(hdr.link); transition select(hdr.link.type) { TAG: tag; 0x0800: ipv4; default: accept; } }
    state tag { pkt.extract(hdr.tag); transition select(hdr.tag.type) { 0x0800: ipv4; default: accept; } }
    state ipv4 { pkt.extract(hdr.ipv4); transition select(hdr.ipv4.protocol) { 6: tcp; 17: udp; default: accept; } }
    state tcp { pkt.extract(hdr.tcp); meta.src = hdr.tcp.src; transition accept; }
    state udp { pkt.extract(hdr.udp); meta.src = hdr.udp.src; transition accept; }
}

INGRESS(Arrive) {
    Counter<bit<32>, bit<8>>(4, PSA_CounterType_t.PACKETS) arrived;
    apply {
        arrived.count(1);
        send_to_port(ostd, PORT(hdr.link.port));
        if (hdr.link.push == 1) {
            hdr.tag = { meta.src, 0x0800 };
            hdr.link.type = TAG;
        }
        if (hdr.link.age == 1) { hdr.ipv4.ttl = hdr.ipv4.ttl - 1; }
        if (hdr.link.group == 1) { multicast(ostd, (MulticastGroup_t) 1); }
        if (hdr.link.lie == 1) { hdr.link.type = TAG; }
    }
}

INGRESS_DEPARSER(Deparse) { apply { pkt.emit(hdr); } }

parser Reparse(packet_in pkt, out headers_t hdr, inout metadata_t meta, in psa_egress_parser_input_metadata_t istd,
               in empty_t normal, in empty_t of_ingress, in empty_t of_egress) {
    state start { pkt.extract(hdr.link); transition select(hdr.link.type) { TAG: tag; default: accept; } }
    state tag { pkt.extract(hdr.tag); transition accept; }
}

control Leave(inout headers_t hdr, inout metadata_t meta,
              in psa_egress_input_metadata_t istd, inout psa_egress_output_metadata_t ostd) {
    Counter<bit<32>, PortId_t>(4, PSA_CounterType_t.BYTES) left;
    apply {
        left.count(istd.egress_port);
        if (hdr.link.strip == 1 && hdr.tag.isValid()) {
            hdr.link.type = hdr.tag.type;
            hdr.tag.setInvalid();
        }
    }
}

control Redeparse(packet_out pkt, out empty_t cloned, out empty_t recirculated, inout headers_t hdr, in metadata_t meta,
                  in psa_egress_output_metadata_t istd, in psa_egress_deparser_input_metadata_t edstd) {
    apply { pkt.emit(hdr.link); pkt.emit(hdr.tag); }
}

PSA_Switch(IngressPipeline(Parse(), Arrive(), Deparse()), PacketReplicationEngine(),
           EgressPipeline(Reparse(), Leave(), Redeparse()), BufferingQueueingEngine()) main;
