// A header that ingress puts in front for egress to take off, which the back end passes as data.
#include "common.p4"

header orders_t { bit<8> port; bit<3> unused; bit<1> grow; bit<1> strip; bit<1> bypass; bit<1> group; bit<1> plain; bit<96> rest; }
header bridged_t { bit<12> mark; bit<20> port; }
header large_t { bit<8> first; bit<2048> middle; bit<1024> more; bit<8> last; }
header front_t { bit<32> value; }
struct headers_t { bridged_t bridged; orders_t orders; large_t large; }
struct egress_headers_t { bridged_t bridged; front_t front; }
struct metadata_t {}

INGRESS_PARSER(Parse) {
    state start { pkt.extract(hdr.orders); transition accept; }
}

INGRESS(Route) {
    apply {
        send_to_port(ostd, PORT(hdr.orders.port));
        if (hdr.orders.plain == 0) { hdr.bridged = { 0xabc, (bit<20>) (PortIdUint_t) istd.ingress_port }; }
        if (hdr.orders.group == 1) { multicast(ostd, (MulticastGroup_t) 1); }
        if (hdr.orders.bypass == 1) { p4k_bypass_egress(); }
        if (hdr.orders.grow == 1) { hdr.large = { 0x11, 0, 0, 0x22 }; }
        if (hdr.orders.strip == 1) { hdr.orders.setInvalid(); }
    }
}

INGRESS_DEPARSER(Deparse) {
    apply { pkt.emit(hdr); }
}

parser ParseOut(packet_in pkt, out egress_headers_t hdr, inout metadata_t meta, in psa_egress_parser_input_metadata_t istd,
                in empty_t bridged, in empty_t from_ingress, in empty_t from_egress) {
    state start { pkt.extract(hdr.bridged); pkt.extract(hdr.front); transition accept; }
}

control Mark(inout egress_headers_t hdr, inout metadata_t meta,
             in psa_egress_input_metadata_t istd, inout psa_egress_output_metadata_t ostd) {
    Counter<bit<32>, bit<8>>(4, PSA_CounterType_t.BYTES) seen;
    apply {
        seen.count((bit<8>) (PortIdUint_t) istd.egress_port);
        hdr.front.value = hdr.bridged.mark ++ hdr.bridged.port;
    }
}

control DeparseOut(packet_out pkt, out empty_t cloned, out empty_t recirculated, inout egress_headers_t hdr,
                   in metadata_t meta, in psa_egress_output_metadata_t istd, in psa_egress_deparser_input_metadata_t edstd) {
    apply { pkt.emit(hdr.front); }
}

PSA_Switch(IngressPipeline(Parse(), Route(), Deparse()), PacketReplicationEngine(),
           EgressPipeline(ParseOut(), Mark(), DeparseOut()), BufferingQueueingEngine()) main;
