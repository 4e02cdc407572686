// Every packet path of PSA. A frame says what each stage is to do, and each stage writes what it saw into it.
#include "common.p4"

header orders_t {
    bit<32> port;
    bit<8> group;
    bit<8> class_of_service;
    bit<8> ingress_session;
    bit<8> egress_session;
    bit<8> resubmissions;
    bit<8> recirculations;
    bit<8> drop_in;  // 1 for ingress, 2 for egress
}
header ingress_log_t { bit<8> path; bit<32> port; bit<8> inherited; bit<8> passes; }
header egress_log_t { bit<8> path; bit<8> port; bit<8> instance; bit<8> class_of_service; bit<8> inherited; bit<8> in_order; }
struct headers_t { ethernet_t ethernet; orders_t orders; ingress_log_t ingress; egress_log_t egress; }
struct handed_t { bit<8> mark; bit<8> count; Timestamp_t time; }

bit<8> path_code(in PSA_PacketPath_t path) {
    switch (path) {
        PSA_PacketPath_t.NORMAL: { return 1; }
        PSA_PacketPath_t.NORMAL_UNICAST: { return 2; }
        PSA_PacketPath_t.NORMAL_MULTICAST: { return 3; }
        PSA_PacketPath_t.CLONE_I2E: { return 4; }
        PSA_PacketPath_t.CLONE_E2E: { return 5; }
        PSA_PacketPath_t.RESUBMIT: { return 6; }
        PSA_PacketPath_t.RECIRCULATE: { return 7; }
    }
    return 0;
}

parser Headers(packet_in pkt, out headers_t hdr) {
    state start {
        pkt.extract(hdr.ethernet);
        pkt.extract(hdr.orders);
        pkt.extract(hdr.ingress);
        pkt.extract(hdr.egress);
        transition accept;
    }
}

parser ParseIn(packet_in pkt, out headers_t hdr, inout handed_t meta, in psa_ingress_parser_input_metadata_t istd,
               in handed_t resubmitted, in handed_t recirculated) {
    state start {
        meta = { 0, 0, (Timestamp_t) 0 };
        if (istd.packet_path == PSA_PacketPath_t.RESUBMIT) { meta = resubmitted; }
        if (istd.packet_path == PSA_PacketPath_t.RECIRCULATE) { meta = recirculated; }
        Headers.apply(pkt, hdr);
        transition accept;
    }
}

control In(inout headers_t hdr, inout handed_t meta,
           in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    apply {
        hdr.ingress = { path_code(istd.packet_path), (PortIdUint_t) istd.ingress_port, meta.mark, hdr.ingress.passes + 1 };
        meta.time = istd.ingress_timestamp;
        send_to_port(ostd, hdr.orders.recirculations == 0 ? PORT(hdr.orders.port) : PSA_PORT_RECIRCULATE);
        ostd.multicast_group = (MulticastGroup_t) (MulticastGroupUint_t) hdr.orders.group;
        ostd.class_of_service = (ClassOfService_t) (ClassOfServiceUint_t) hdr.orders.class_of_service;
        ostd.clone = hdr.orders.ingress_session != 0;
        ostd.clone_session_id = (CloneSessionId_t) (CloneSessionIdUint_t) hdr.orders.ingress_session;
        ostd.resubmit = meta.count < hdr.orders.resubmissions;
        ostd.drop = hdr.orders.drop_in == 1;
    }
}

control DeparseIn(packet_out pkt, out handed_t cloned, out handed_t resubmitted, out handed_t bridged,
                  inout headers_t hdr, in handed_t meta, in psa_ingress_output_metadata_t istd) {
    apply {
        if (psa_clone_i2e(istd)) { cloned = { 0xc1, 0, meta.time }; }
        if (psa_resubmit(istd)) { resubmitted = { 0x50 + meta.count, meta.count + 1, meta.time }; }
        if (psa_normal(istd)) { bridged = { 0xb0, 0, meta.time }; }
        pkt.emit(hdr);
    }
}

parser ParseOut(packet_in pkt, out headers_t hdr, inout handed_t meta, in psa_egress_parser_input_metadata_t istd,
                in handed_t bridged, in handed_t from_ingress, in handed_t from_egress) {
    state start {
        meta = bridged;
        if (istd.packet_path == PSA_PacketPath_t.CLONE_I2E) { meta = from_ingress; }
        if (istd.packet_path == PSA_PacketPath_t.CLONE_E2E) { meta = from_egress; }
        Headers.apply(pkt, hdr);
        transition accept;
    }
}

control Out(inout headers_t hdr, inout handed_t meta,
            in psa_egress_input_metadata_t istd, inout psa_egress_output_metadata_t ostd) {
    apply {
        if (!hdr.egress.isValid()) { return; }
        TimestampUint_t began = (TimestampUint_t) meta.time;
        hdr.egress = {
            path_code(istd.packet_path),
            (bit<8>) (PortIdUint_t) istd.egress_port,
            (bit<8>) (EgressInstanceUint_t) istd.instance,
            (bit<8>) (ClassOfServiceUint_t) istd.class_of_service,
            meta.mark,
            began != 0 && began <= (TimestampUint_t) istd.egress_timestamp ? 8w1 : 8w0
        };
        ostd.clone = hdr.orders.egress_session != 0;
        ostd.clone_session_id = (CloneSessionId_t) (CloneSessionIdUint_t) hdr.orders.egress_session;
        // Session 0xff clones its own clones, without end.
        if (hdr.orders.egress_session != 0xff) { hdr.orders.egress_session = 0; }
        if (istd.egress_port == PSA_PORT_RECIRCULATE) {
            hdr.orders.recirculations = hdr.orders.recirculations |-| 1;
            hdr.orders.group = 0;
        }
        if (hdr.orders.drop_in == 2 && istd.packet_path == PSA_PacketPath_t.NORMAL_UNICAST) { egress_drop(ostd); }
    }
}

control DeparseOut(packet_out pkt, out handed_t cloned, out handed_t recirculated, inout headers_t hdr, in handed_t meta,
                   in psa_egress_output_metadata_t istd, in psa_egress_deparser_input_metadata_t edstd) {
    apply {
        if (psa_clone_e2e(istd)) { cloned = { 0xc2, 0, meta.time }; }
        if (psa_recirculate(istd, edstd)) { recirculated = { 0x70, 0, meta.time }; }
        pkt.emit(hdr);
    }
}

PSA_Switch(IngressPipeline(ParseIn(), In(), DeparseIn()), PacketReplicationEngine(),
           EgressPipeline(ParseOut(), Out(), DeparseOut()), BufferingQueueingEngine()) main;
