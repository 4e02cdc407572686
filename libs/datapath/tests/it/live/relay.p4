// Does to each probe what its table says, and leaves a stamp in the probe's trail. Other frames pass on.
#include <core.p4>
#include <psa.p4>

header ethernet_t { bit<48> dst; bit<48> src; bit<16> type; }
header probe_t { bit<32> number; bit<8> class; bit<128> trail; }
struct headers_t { ethernet_t ethernet; probe_t probe; }
struct empty_t {}

parser Parse(packet_in pkt, out headers_t hdr, inout empty_t meta, in psa_ingress_parser_input_metadata_t istd,
             in empty_t resubmit, in empty_t recirculate) {
    state start {
        pkt.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) { 0x9000: probe; default: accept; }
    }
    state probe { pkt.extract(hdr.probe); transition accept; }
}

control Relay(inout headers_t hdr, inout empty_t meta, in psa_ingress_input_metadata_t istd,
              inout psa_ingress_output_metadata_t ostd) {
    Counter<bit<64>, bit<8>>(1, PSA_CounterType_t.PACKETS) probes;

    action deny() { ingress_drop(ostd); }
    action send(PortId_t port, bit<8> stamp, ClassOfService_t class) {
        hdr.probe.trail = hdr.probe.trail[119:0] ++ (stamp + STAMP_OFFSET);
        send_to_port(ostd, port);
#ifdef COPIES
        ostd.class_of_service = class;
#endif
    }
#ifdef COPIES
    action copy(MulticastGroup_t group) { multicast(ostd, group); }
#endif
    table rules {
#ifdef ROUTES
        key = { (bit<32>) hdr.probe.class: lpm @name("class"); }
        size = ROUTES;
#else
        key = { istd.ingress_port: ternary; hdr.probe.class: ternary; }
#endif
        actions = {
            deny;
            send;
#ifdef COPIES
            copy;
#endif
        }
        default_action = deny();
    }

    apply {
        send_to_port(ostd, (PortId_t) 0);
        if (hdr.probe.isValid()) {
            probes.count(0);
            rules.apply();
        }
    }
}

control Emit(packet_out pkt, out empty_t clone, out empty_t resubmit, out empty_t normal, inout headers_t hdr,
             in empty_t meta, in psa_ingress_output_metadata_t istd) {
    apply { pkt.emit(hdr); }
}
parser NoParse(packet_in pkt, out empty_t hdr, inout empty_t meta, in psa_egress_parser_input_metadata_t istd,
               in empty_t normal, in empty_t clone_i2e, in empty_t clone_e2e) {
    state start { transition accept; }
}
control NoEgress(inout empty_t hdr, inout empty_t meta, in psa_egress_input_metadata_t istd,
                 inout psa_egress_output_metadata_t ostd) {
    apply {}
}
control NoEmit(packet_out pkt, out empty_t clone, out empty_t recirculate, inout empty_t hdr, in empty_t meta,
               in psa_egress_output_metadata_t istd, in psa_egress_deparser_input_metadata_t edstd) {
    apply {}
}

PSA_Switch(IngressPipeline(Parse(), Relay(), Emit()), PacketReplicationEngine(),
           EgressPipeline(NoParse(), NoEgress(), NoEmit()), BufferingQueueingEngine()) main;
