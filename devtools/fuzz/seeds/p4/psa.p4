#include <p4k/ingress_only.p4>
header a_t { bit<4> x; int<12> y; bit<48> z; }
header b_t { bit<8> n; varbit<32> v; }
header_union u_t { a_t a; b_t b; }
enum bit<8> kind_t { ONE = 1, TWO = 2 }
struct headers_t { a_t[2] stack; u_t u; }
T pick<T>(in bool c, in T a, in T b) { return c ? a : b; }
parser P(packet_in p, out headers_t h, inout empty_t m, in psa_ingress_parser_input_metadata_t i,
         in empty_t r, in empty_t c) {
    value_set<bit<4>>(2) set;
    state start {
        p.extract(h.stack.next);
        transition select(h.stack.last.x) { 1 &&& 3: start; 4 .. 6: more; set: more; _: accept; }
    }
    state more { p.extract(h.u.b, (bit<32>) p.lookahead<bit<8>>()); verify(h.u.b.n != 0, error.NoMatch); transition accept; }
}
control I(inout headers_t h, inout empty_t m, in psa_ingress_input_metadata_t i, inout psa_ingress_output_metadata_t o) {
    Register<bit<48>, bit<4>>(16) r;
    Hash<bit<16>>(PSA_HashAlgorithm_t.CRC16) crc;
    DirectCounter<bit<32>>(PSA_CounterType_t.PACKETS) hits;
    action go(PortId_t port) { hits.count(); send_to_port(o, port); }
    table t {
        key = { h.stack[0].z: ternary; h.u.b.n: range; }
        actions = { go; NoAction; }
        entries = { (1 &&& 1, 2 .. 3): go((PortId_t) 1); }
        psa_direct_counter = hits;
    }
    apply {
        switch (t.apply().action_run) { go: { h.stack.pop_front(1); } default: { exit; } }
        for (bit<4> n in 0 .. 2) { h.stack[0].z[15:0] += crc.get_hash({ n, h.stack[0].y }); }
        @atomic { r.write(h.stack[0].x, r.read(1) |+| pick(h.u.b.n == kind_t.ONE, 48w1, 40w2 ++ h.u.b.n)); }
    }
}
P4K_INGRESS_ONLY(headers_t, empty_t, P(), I());
