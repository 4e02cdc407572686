// Frames of every kind grow and shrink. The destination address holds the orders: an edit for ingress, an
// edit for egress, and a way out.
#include "common.p4"

header link_t { bit<24> prefix; bit<8> ingress_edit; bit<8> egress_edit; bit<8> way; bit<48> src; bit<16> type; }
header vlan_t { bit<3> priority; bit<1> eligible; bit<12> id; bit<16> type; }
header mpls_t { bit<20> label; bit<3> class; bit<1> bottom; bit<8> ttl; }
header arp_t { bit<64> kind; bit<80> sender; bit<80> target; }
header shim_t { bit<24> value; }
struct headers_t { ethernet_t outer; link_t link; vlan_t[3] vlan; mpls_t[3] mpls; arp_t arp; shim_t shim; }
struct metadata_t {}

enum bit<8> Edit {
    PUSH_VLAN = 1, POP_VLAN = 2, RETAG = 3, PUSH_MPLS = 4, POP_MPLS = 5,
    DROP_ARP = 6, ADD_SHIM = 7, WRAP = 8, DROP_LINK = 9, PUSH_OUTER_VLAN = 10
}

parser Headers(packet_in pkt, out headers_t hdr) {
    bit<16> type;
    state start { pkt.extract(hdr.link); type = hdr.link.type; transition by_type; }
    state by_type { transition select(type) { 0x8100: vlan; 0x88a8: vlan; 0x8847: mpls; 0x0806: arp; default: accept; } }
    state vlan { pkt.extract(hdr.vlan.next); type = hdr.vlan.last.type; transition by_type; }
    state mpls { pkt.extract(hdr.mpls.next); transition select(hdr.mpls.last.bottom) { 0: mpls; 1: accept; } }
    state arp { pkt.extract(hdr.arp); transition accept; }
}

control Editor(inout headers_t hdr, in bit<8> edit) {
    action push_vlan(bit<16> type) {
        hdr.vlan.push_front(1);
        hdr.vlan[0] = { 5, 0, 0x123, hdr.link.type };
        hdr.link.type = type;
    }
    apply {
        switch ((Edit) edit) {
            Edit.PUSH_VLAN: { push_vlan(0x8100); }
            Edit.PUSH_OUTER_VLAN: { push_vlan(0x88a8); }
            Edit.POP_VLAN: { hdr.link.type = hdr.vlan[0].type; hdr.vlan.pop_front(1); }
            Edit.RETAG: { hdr.vlan[0].id = hdr.vlan[0].id + 1; hdr.vlan[0].eligible = 1; }
            Edit.PUSH_MPLS: {
                hdr.mpls.push_front(1);
                hdr.mpls[0] = { 0xabcde, 0, hdr.link.type == 0x8847 ? 1w0 : 1w1, 64 };
                hdr.link.type = 0x8847;
            }
            Edit.POP_MPLS: {
                if (hdr.mpls[0].bottom == 1) { hdr.link.type = 0x0800; }
                hdr.mpls.pop_front(1);
            }
            Edit.DROP_ARP: { hdr.arp.setInvalid(); }
            Edit.ADD_SHIM: { hdr.shim = { 0x515253 }; }
            Edit.WRAP: { hdr.outer = { 0x0e0e0e000000, 0x0e0e0e0e0e0e, 0x6558 }; }
            Edit.DROP_LINK: { hdr.link.setInvalid(); }
        }
    }
}

INGRESS_PARSER(ParseIn) { state start { Headers.apply(pkt, hdr); transition accept; } }
INGRESS(In) {
    apply {
        send_to_port(ostd, PORT(hdr.link.way == 3 ? 8w0 : 8w2));
        if (hdr.link.way == 1) { multicast(ostd, (MulticastGroup_t) 1); }
        ostd.clone = hdr.link.way == 2;
        ostd.clone_session_id = (CloneSessionId_t) 1;
        bit<8> edit = hdr.link.ingress_edit;
        Editor.apply(hdr, edit);
    }
}
INGRESS_DEPARSER(DeparseIn) { apply { pkt.emit(hdr); } }

parser ParseOut(packet_in pkt, out headers_t hdr, inout metadata_t meta, in psa_egress_parser_input_metadata_t istd,
                in empty_t bridged, in empty_t from_ingress, in empty_t from_egress) {
    state start { Headers.apply(pkt, hdr); transition accept; }
}
control Out(inout headers_t hdr, inout metadata_t meta,
            in psa_egress_input_metadata_t istd, inout psa_egress_output_metadata_t ostd) {
    apply {
        bit<8> edit = hdr.link.egress_edit;
        Editor.apply(hdr, edit);
    }
}
control DeparseOut(packet_out pkt, out empty_t cloned, out empty_t recirculated, inout headers_t hdr, in metadata_t meta,
                   in psa_egress_output_metadata_t istd, in psa_egress_deparser_input_metadata_t edstd) {
    apply { pkt.emit(hdr); }
}

PSA_Switch(IngressPipeline(ParseIn(), In(), DeparseIn()), PacketReplicationEngine(),
           EgressPipeline(ParseOut(), Out(), DeparseOut()), BufferingQueueingEngine()) main;
