#include <p4k/ingress_only.p4>

header ethernet_t { bit<48> dst; bit<48> src; bit<16> type; }
header ipv4_t {
    bit<4> version; bit<4> ihl; bit<8> tos; bit<16> length; bit<16> id; bit<3> flags; bit<13> offset;
    bit<8> ttl; bit<8> protocol; bit<16> checksum; bit<32> src; bit<32> dst;
}
header ports_t { bit<16> src; bit<16> dst; }
struct headers_t { ethernet_t ethernet; ipv4_t ipv4; }
struct flow_t { bit<32> src; bit<32> dst; bit<8> protocol; bit<16> src_port; bit<16> dst_port; }

parser Parse(packet_in pkt, out headers_t hdr, inout flow_t meta,
             in psa_ingress_parser_input_metadata_t istd, in empty_t resubmit, in empty_t recirculate) {
    state start {
        pkt.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) { 0x0800: ipv4; 0x0806: accept; }
    }
    state ipv4 {
        pkt.extract(hdr.ipv4);
        meta = { hdr.ipv4.src, hdr.ipv4.dst, hdr.ipv4.protocol, 0, 0 };
        transition select(hdr.ipv4.ihl, hdr.ipv4.offset, hdr.ipv4.protocol) {
            (5, 0, 6): ports;
            (5, 0, 17): ports;
            (5, 0, _): accept;
        }
    }
    state ports {
        ports_t found = pkt.lookahead<ports_t>();
        meta.src_port = found.src;
        meta.dst_port = found.dst;
        transition accept;
    }
}

control Firewall(inout headers_t hdr, inout flow_t meta,
                 in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    Map<flow_t, bool>(size = 65536, idle_timeout_ms = 600000) flows;

    action allow() {}
    action deny() {}
    table policy {
        key = { meta.src: ternary; meta.dst: ternary; meta.protocol: optional; meta.dst_port: range; }
        actions = { allow; deny; }
        default_action = deny();
        size = 4096;
    }

    apply {
        // A frame is dropped unless it is sent somewhere.
        if (istd.parser_error != error.NoError) { return; }
        flow_t reverse = { meta.dst, meta.src, meta.protocol, meta.dst_port, meta.src_port };
        if (!hdr.ipv4.isValid() || flows.contains(meta) || flows.contains(reverse)) {
            send_to_port(ostd, P4K_PORT_PASS_ON);
            return;
        }
        switch (policy.apply().action_run) {
            allow: { if (flows.insert(meta, true)) { send_to_port(ostd, P4K_PORT_PASS_ON); } }
        }
    }
}

P4K_INGRESS_ONLY(headers_t, flow_t, Parse(), Firewall());
