// Keys and a register's cell of 200 bytes, in 50 fields.
#include <v1model.p4>

#define TEN(F, n) F(n##0) F(n##1) F(n##2) F(n##3) F(n##4) F(n##5) F(n##6) F(n##7) F(n##8) F(n##9)
#define FIFTY(F) TEN(F, a) TEN(F, b) TEN(F, c) TEN(F, d) TEN(F, e)
#define FIELD(name) bit<32> name;
#define EXACT(name) hdr.data.name: exact;
#define TERNARY(name) hdr.data.name: ternary;
#define SWAP(name) { bit<32> old = cell.name; cell.name = hdr.data.name; hdr.data.name = old; }

header ethernet_t { bit<48> dst; bit<48> src; bit<16> type; }
header data_t { FIFTY(FIELD) }
struct cell_t { FIFTY(FIELD) }
struct headers_t { ethernet_t ethernet; data_t data; }
struct meta_t {}

parser Parse(packet_in pkt, out headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    state start { pkt.extract(hdr.ethernet); pkt.extract(hdr.data); transition accept; }
}

control In(inout headers_t hdr, inout meta_t meta, inout standard_metadata_t std) {
    register<cell_t>(1) previous;

    action send(bit<9> port) { std.egress_spec = port; }
    action exchange() {
        cell_t cell;
        previous.read(cell, 0);
        FIFTY(SWAP)
        previous.write(0, cell);
        std.egress_spec = 4;
    }
    table whole { key = { FIFTY(EXACT) } actions = { send; } }
    table partly { key = { FIFTY(TERNARY) } actions = { send; exchange; } default_action = exchange; }

    apply {
        if (whole.apply().miss) {
            partly.apply();
        }
    }
}

control Out(inout headers_t hdr, inout meta_t meta, inout standard_metadata_t std) { apply {} }
control Sums(inout headers_t hdr, inout meta_t meta) { apply {} }
control Deparse(packet_out pkt, in headers_t hdr) { apply { pkt.emit(hdr); } }

V1Switch(Parse(), Sums(), In(), Out(), Sums(), Deparse()) main;
