// Parsing, deparsing and arithmetic. The EtherType picks the case, and the source address gets the parser's error.
#include "common.p4"

error { Odd }

header byte_t { bit<8> value; }
header word_t { bit<16> value; }
header options_t { bit<8> before; varbit<320> options; bit<8> after; }
header block_t { bit<8> first; bit<1008> middle; bit<8> last; }
header odd_t { bit<1> a; bit<7> b; bit<3> c; bit<65> d; int<13> e; bool f; bit<6> g; }
header sums_t { bit<136> a; bit<136> b; }
header_union either_t { byte_t narrow; word_t wide; }
struct headers_t {
    ethernet_t ethernet; byte_t count; options_t options; byte_t[4] list; either_t either;
    block_t[5] blocks; odd_t odd; sums_t sums; word_t trailer;
}
struct metadata_t { bit<16> noted; }

INGRESS_PARSER(Parse) {
    state start {
        meta.noted = 0;
        pkt.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) {
            0xa001: length; 0xa002: skip; 0xa003: peek; 0xa004: check; 0xa005: options; 0xa006: list_item;
            0xa007: either; 0xa008: blocks; 0xa009: odd; 0xa010 &&& 0xfff0: sums; 0xa00a: accept;
        }
    }
    state length { meta.noted = (bit<16>) pkt.length(); transition accept; }
    state skip { pkt.extract(hdr.count); pkt.advance((bit<32>) hdr.count.value * 8); transition accept; }
    state peek { meta.noted = (bit<16>) pkt.lookahead<bit<12>>() + pkt.lookahead<word_t>().value; transition accept; }
    state check { pkt.extract(hdr.count); verify(hdr.count.value[0:0] == 0, error.Odd); transition accept; }
    state options { pkt.extract(hdr.count); pkt.extract(hdr.options, (bit<32>) hdr.count.value * 8); transition accept; }
    state list_item { pkt.extract(hdr.list.next); transition select(hdr.list.last.value) { 0: accept; default: list_item; } }
    state either { transition select(pkt.lookahead<bit<1>>()) { 0: narrow; 1: wide; } }
    state narrow { pkt.extract(hdr.either.narrow); transition accept; }
    state wide { pkt.extract(hdr.either.wide); transition accept; }
    state blocks { pkt.extract(hdr.blocks.next); transition select(hdr.blocks.last.last) { 0: accept; default: blocks; } }
    state odd { pkt.extract(hdr.odd); transition accept; }
    state sums { pkt.extract(hdr.sums); transition accept; }
}

INGRESS(Edit) {
    apply {
        send_to_port(ostd, PORT(2));
        bit<8> fault = 0;
        switch (istd.parser_error) {
            error.NoError: {}
            error.PacketTooShort: { fault = 1; }
            error.NoMatch: { fault = 2; }
            error.StackOutOfBounds: { fault = 3; }
            error.HeaderTooShort: { fault = 4; }
            error.Odd: { fault = 5; }
            default: { fault = 0xff; }
        }
        hdr.ethernet.src = 24w0 ++ meta.noted ++ fault;
        if (hdr.options.isValid()) { hdr.options.after = hdr.options.after + hdr.options.before; hdr.count.setInvalid(); }
        if (hdr.list[1].isValid()) { hdr.list[hdr.list[0].value[1:0]].value = 0xcc; }
        if (hdr.either.narrow.isValid()) { hdr.either.wide = { 0x8000 + (bit<16>) hdr.either.narrow.value }; }
        else if (hdr.either.wide.isValid()) { hdr.either.narrow = { hdr.either.wide.value[7:0] }; }
        if (hdr.blocks[4].isValid()) {
            block_t first = hdr.blocks[0];
            hdr.blocks[0] = hdr.blocks[4];
            hdr.blocks[4] = first;
            hdr.blocks[2].middle = hdr.blocks[1].middle ^ hdr.blocks[3].middle;
        }
        if (hdr.odd.isValid()) {
            hdr.odd.b = hdr.odd.b |+| 100;
            hdr.odd.d = hdr.odd.d + 1;
            hdr.odd.e = hdr.odd.e >> 2;
            hdr.odd.f = !hdr.odd.f;
        }
        switch (hdr.ethernet.type) {
            0xa010: { hdr.sums.a = hdr.sums.a - hdr.sums.b; }
            0xa011: { hdr.sums.a = hdr.sums.a * hdr.sums.b; }
            0xa012: { hdr.sums.a = hdr.sums.a << hdr.sums.b[7:0]; }
            0xa013: { hdr.sums.a = (bit<136>) ((int<136>) hdr.sums.a |+| (int<136>) hdr.sums.b); }
            0xa014: { hdr.sums.a[99:30] = hdr.sums.b[69:0]; }
        }
        hdr.trailer = { 0x7e7e };
    }
}

INGRESS_DEPARSER(Deparse) {
    apply {
        pkt.emit(hdr.ethernet);
        pkt.emit(hdr.count);
        pkt.emit(hdr.options);
        pkt.emit(hdr.list);
        pkt.emit(hdr.either);
        pkt.emit(hdr.blocks);
        pkt.emit(hdr.odd);
        pkt.emit(hdr.sums);
        if (hdr.ethernet.type == 0xa00a) {
            pkt.emit(hdr.trailer);
            if (hdr.ethernet.dst[7:0] == 2) { pkt.emit(hdr.trailer); }
        }
    }
}

P4K_NO_EGRESS(Parse(), Edit(), Deparse());
