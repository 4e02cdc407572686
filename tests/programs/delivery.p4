// Acts on probes, which are UDP to the ports 0x7000 to 0x70ff, and passes all else on.
// With FIREWALL defined it drops the probes to closed ports. Otherwise it delivers each probe in the way that its
// port asks for.
#include <p4k/ingress_only.p4>

enum bit<4> way_t { STACK = 0, SEND = 1, CLONE = 2, FLOOD = 3, LINK = 4, REDIRECT = 5, DIVERT = 6 }

const PortId_t RECEIVER = (PortId_t) 1;
const PortId_t INTO_LINK = (PortId_t) 4;
const PortId_t OUT_OF_LINK = (PortId_t) 5;

header ethernet_t { bit<48> dst; bit<48> src; bit<16> type; }
header ipv4_t { bit<72> first; bit<8> protocol; bit<80> rest; }
header probe_t {
    bit<16> source;
    bit<8> mark; way_t way; bit<2> unused; bit<1> is_to_be_closed; bit<1> is_closed;
    bit<16> length;
    bit<16> checksum;
}
struct headers_t { ethernet_t ethernet; ipv4_t ipv4; probe_t probe; }

parser Parse(packet_in pkt, out headers_t hdr, inout empty_t meta,
             in psa_ingress_parser_input_metadata_t istd, in empty_t resubmit, in empty_t recirculate) {
    state start {
        pkt.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) { 0x0800: ipv4; default: accept; }
    }
    state ipv4 {
        pkt.extract(hdr.ipv4);
        transition select(hdr.ipv4.protocol) { 17: udp; default: accept; }
    }
    state udp { transition select(pkt.lookahead<probe_t>().mark) { 0x70: probe; default: accept; } }
    state probe { pkt.extract(hdr.probe); transition accept; }
}

control Deliver(inout headers_t hdr, inout empty_t meta,
                in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    Counter<bit<64>, bit<8>>(1, PSA_CounterType_t.PACKETS) arrivals;

    apply {
        send_to_port(ostd, P4K_PORT_PASS_ON);
        if (!hdr.probe.isValid()) {
            return;
        }

        bool is_arriving = (PortIdUint_t) istd.ingress_port >= P4K_FROM_HOST;
        if (is_arriving) {
            arrivals.count(0);
        }

#ifdef FIREWALL
        if (hdr.probe.is_closed == 1) {
            ingress_drop(ostd);
        }
#else
        if (is_arriving != (hdr.probe.way == way_t.DIVERT)) {
            return;
        }

        if (hdr.probe.is_to_be_closed == 1) {
            hdr.probe.is_closed = 1;
            hdr.probe.checksum = 0;
        }
        switch (hdr.probe.way) {
            way_t.SEND:
            way_t.DIVERT: { send_to_port(ostd, RECEIVER); }
            way_t.FLOOD: {
                send_to_port(ostd, P4K_PORT_FLOOD);
                if (istd.ingress_port == INTO_LINK || istd.ingress_port == OUT_OF_LINK) {
                    ingress_drop(ostd);
                }
            }
            way_t.LINK: { send_to_port(ostd, istd.ingress_port == OUT_OF_LINK ? RECEIVER : INTO_LINK); }
            way_t.CLONE: {
                ostd.clone = true;
                ostd.clone_session_id = (CloneSessionId_t) 1;
                ingress_drop(ostd);
            }
        }
#endif
    }
}

control Emit(packet_out pkt, out empty_t clone, out empty_t resubmit, out empty_t normal,
             inout headers_t hdr, in empty_t meta, in psa_ingress_output_metadata_t istd) {
    apply { pkt.emit(hdr); }
}

parser ParseAgain(packet_in pkt, out ethernet_t ethernet, inout empty_t meta,
                  in psa_egress_parser_input_metadata_t istd, in empty_t normal, in empty_t i2e, in empty_t e2e) {
    state start { pkt.extract(ethernet); transition accept; }
}

// Any receiver takes the broadcast address.
control Address(inout ethernet_t ethernet, inout empty_t meta,
                in psa_egress_input_metadata_t istd, inout psa_egress_output_metadata_t ostd) {
    apply {
        if (istd.egress_port != P4K_PORT_PASS_ON) {
            ethernet.dst = 0xffffffffffff;
        }
    }
}

control EmitAgain(packet_out pkt, out empty_t clone, out empty_t recirculate, inout ethernet_t ethernet,
                  in empty_t meta, in psa_egress_output_metadata_t istd,
                  in psa_egress_deparser_input_metadata_t edstd) {
    apply { pkt.emit(ethernet); }
}

PSA_Switch(IngressPipeline(Parse(), Deliver(), Emit()), PacketReplicationEngine(),
           EgressPipeline(ParseAgain(), Address(), EmitAgain()), BufferingQueueingEngine()) main;
