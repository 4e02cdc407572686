// A wide shift chooses by each bit of its count, and here the verifier may know the value that is shifted.
#include "common.p4"

header counts_t { bit<8> a; bit<8> b; bit<8> c; bit<88> rest; }
header wide_t { int<192> value; }
struct headers_t { counts_t counts; wide_t wide; }
struct metadata_t {}

INGRESS_PARSER(Parse) {
    state start { pkt.extract(hdr.counts); pkt.extract(hdr.wide); transition accept; }
}

INGRESS(Shift) {
    apply {
        send_to_port(ostd, PORT(2));
        hdr.wide.value = ((hdr.wide.value >> hdr.counts.a) << hdr.counts.b) >> hdr.counts.c;
        hdr.counts.rest = hdr.wide.value[191:104] ^ hdr.wide.value[87:0];
    }
}

P4K_INGRESS_ONLY(headers_t, metadata_t, Parse(), Shift());
