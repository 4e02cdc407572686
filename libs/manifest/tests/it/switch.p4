#include <v1model.p4>

header h_t { bit<32> dst_addr; bit<128> dst6; bit<9> port; bit<7> class; int<8> offset; bit<16> type; }
struct headers_t { h_t h; }
struct metadata_t {}

parser Parse(packet_in pkt, out headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    value_set<bit<16>>(4) types;
    state start { pkt.extract(hdr.h); transition select(hdr.h.type) { types: accept; default: reject; } }
}

control In(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    direct_meter<bit<7>>(MeterType.bytes) policer;
    meter(4, MeterType.packets) rates;
    register<bit<8>>(4) cells;
    action_selector(HashAlgorithm.crc16, 16, 4) paths;

    action deny() { mark_to_drop(std); }
    action send(bit<9> port) { std.egress_spec = port; }
    action shift(int<8> by) { hdr.h.offset = by; policer.read(hdr.h.class); }

    table routes { key = { hdr.h.dst_addr: lpm; } actions = { send; deny; } support_timeout = true; }
    table acl { key = { hdr.h.port: ternary; hdr.h.type: range; } actions = { send; deny; } }
    table hosts { key = { hdr.h.dst6: exact; } actions = { shift; } meters = policer; }
    table spread { key = { hdr.h.class: exact; hdr.h.port: selector; } actions = { send; } implementation = paths; }

    apply {
        routes.apply(); acl.apply(); hosts.apply(); spread.apply();
        rates.execute_meter(0, hdr.h.class);
        cells.write(0, 1);
    }
}

control Out(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) { apply {} }
control Nothing(inout headers_t hdr, inout metadata_t meta) { apply {} }
control Deparse(packet_out pkt, in headers_t hdr) { apply { pkt.emit(hdr); } }
V1Switch(Parse(), Nothing(), In(), Out(), Nothing(), Deparse()) main;
