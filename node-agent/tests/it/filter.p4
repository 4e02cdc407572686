// Drops the frames of listed ports, and passes on the rest. TABLE names the list.
#include <core.p4>
#include <v1model.p4>

struct none_t {}

parser Parse(packet_in pkt, out none_t hdr, inout none_t meta, inout standard_metadata_t std) {
    state start { transition accept; }
}
control Filter(inout none_t hdr, inout none_t meta, inout standard_metadata_t std) {
    action deny() { mark_to_drop(std); }
    table TABLE {
        key = { std.ingress_port: exact; }
        actions = { deny; NoAction; }
    }
    apply { TABLE.apply(); }
}
control NoEgress(inout none_t hdr, inout none_t meta, inout standard_metadata_t std) { apply {} }
control NoChecksum(inout none_t hdr, inout none_t meta) { apply {} }
control Emit(packet_out pkt, in none_t hdr) { apply {} }

V1Switch(Parse(), NoChecksum(), Filter(), NoEgress(), NoChecksum(), Emit()) main;
