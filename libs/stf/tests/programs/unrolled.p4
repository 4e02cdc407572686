// A parser loop that no stack bounds, and a deep stack. Most of it is compiled to assembly.
#include <v1model.p4>

header ethernet_t { bit<48> dst; bit<48> src; bit<16> type; }
header label_t { bit<20> value; bit<3> class; bit<1> is_last; bit<8> ttl; }
header pad_t { bit<8> kind; }
header wide_t { bit<8> kind; bit<4> flags; bit<72> value; bit<4> spare; }
header blob_t { bit<8> kind; bit<8> length; varbit<80> data; }
struct headers_t { ethernet_t ethernet; label_t[40] labels; pad_t[3] pads; wide_t wide; blob_t blob; }
struct meta_t {}

parser Parse(packet_in pkt, out headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    state start { pkt.extract(hdr.ethernet); transition label; }
    state label {
        pkt.extract(hdr.labels.next);
        transition select(hdr.labels.last.is_last) { 0: label; 1: option; }
    }
    state option { transition select(pkt.lookahead<bit<8>>()) { 1: pad; 2: wide; 3: blob; default: accept; } }
    state pad { pkt.extract(hdr.pads.next); transition option; }
    state wide { pkt.extract(hdr.wide); transition option; }
    state blob {
        pkt.extract(hdr.blob, (bit<32>) pkt.lookahead<bit<16>>()[7:0] * 8);
        transition option;
    }
}

control In(inout headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    apply {
        std.egress_spec = std.parser_error == error.NoError ? (bit<9>) 2 : 3;
        if (hdr.wide.isValid()) {
            hdr.wide.value = hdr.wide.value[7:0] ++ hdr.wide.value[71:8];
        }

        if (hdr.labels[0].value == 1) {
            hdr.labels.pop_front(1);
        } else if (hdr.labels[0].value == 2) {
            hdr.labels.push_front(1);
            hdr.labels[0] = { 0xabcde, 7, 0, hdr.labels[1].ttl - 1 };
        }
    }
}

control Out(inout headers_t hdr, inout meta_t meta, inout standard_metadata_t std) { apply {} }
control Sums(inout headers_t hdr, inout meta_t meta) { apply {} }
control Deparse(packet_out pkt, in headers_t hdr) { apply { pkt.emit(hdr); } }

V1Switch(Parse(), Sums(), In(), Out(), Sums(), Deparse()) main;
