// The packet paths and externs of v1model. A frame holds an order, and each stage writes what it saw into it.
#include <core.p4>
#include <v1model.p4>

header ethernet_t { bit<96> addresses; bit<16> type; }
header order_t { bit<8> verb; bit<8> port; }
header log_t { bit<8> ingress_type; bit<8> egress_type; bit<8> kept; bit<8> lost; bit<16> value; }
struct headers_t { ethernet_t ethernet; order_t order; log_t log; }
struct metadata_t { @field_list(1) bit<8> kept; bit<8> lost; }
struct report_t { bit<8> port; }

parser Parse(packet_in pkt, out headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    state start {
        pkt.extract(hdr.ethernet);
        pkt.extract(hdr.order);
        pkt.extract(hdr.log);
        transition accept;
    }
}

control Verify(inout headers_t hdr, inout metadata_t meta) {
    apply { verify_checksum_with_payload(hdr.order.verb == 9, { hdr.order }, hdr.log.value, HashAlgorithm.csum16); }
}

control In(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    direct_counter(CounterType.packets) hits;
    direct_meter<bit<8>>(MeterType.packets) colours;
    action note() { colours.read(meta.lost); }
    table metered {
        key = { hdr.order.port: exact; }
        actions = { note; }
        counters = hits;
        meters = colours;
    }
    apply {
        std.egress_spec = (bit<9>) hdr.order.port;
        hdr.log.ingress_type = (bit<8>) std.instance_type;
        if (std.instance_type != 0) {
            std.egress_spec = 2;
            if (hdr.order.verb == 16) { clone(CloneType.I2E, 1); }
            return;
        }
        meta = { 0xaa, 0xbb };
        switch (hdr.order.verb) {
            1: { mark_to_drop(std); }
            2: { std.mcast_grp = 1; }
            3: { clone_preserving_field_list(CloneType.I2E, 1, 1); }
            4: { resubmit_preserving_field_list(1); }
            7:
            16: { truncate((bit<32>) hdr.log.value); }
            9: { meta.kept = (bit<8>) std.checksum_error; }
            10: { metered.apply(); }
            11: { digest<report_t>(1, { (bit<8>) std.ingress_port }); }
            12: { assert(hdr.order.port != 2); }
            13: { std.egress_spec = 510; }
            14: { clone3(CloneType.I2E, 1, { meta.lost, std }); }
            15: { resubmit(meta); }
        }
    }
}

control Out(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        hdr.log = { hdr.log.ingress_type, (bit<8>) std.instance_type, meta.kept, meta.lost, std.egress_rid };
        if (std.instance_type == 0 && hdr.log.ingress_type == 0) {
            if (hdr.order.verb == 5) { clone_preserving_field_list(CloneType.E2E, 1, 1); }
            if (hdr.order.verb == 6 || hdr.order.verb == 16) { recirculate_preserving_field_list(1); }
        }
    }
}

control Update(inout headers_t hdr, inout metadata_t meta) {
    apply { update_checksum_with_payload(hdr.order.verb == 8, { hdr.order }, hdr.log.value, HashAlgorithm.csum16); }
}

control Deparse(packet_out pkt, in headers_t hdr) { apply { pkt.emit(hdr); } }

V1Switch(Parse(), Verify(), In(), Out(), Update(), Deparse()) main;
