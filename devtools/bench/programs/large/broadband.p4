// A broadband gateway. Subscribers' frames have two tags and PPPoE; those of the core have neither, or an MPLS label.
// Ingress ends PPPoE, and egress edits the tags and starts it.
#include "headers.p4"

#define LINES 8192
const bit<16> PPP_IPV4 = 0x21;

header mpls_t { bit<20> label; bit<3> class; bit<1> is_last; bit<8> ttl; }
header pppoe_t { bit<4> version; bit<4> type; bit<8> code; bit<16> session; bit<16> length; bit<16> protocol; }
header plan_t { bit<32> line; bit<16> session; bit<12> outer; bit<12> inner; bit<7> unused; bit<1> is_downstream; }
struct headers_t { plan_t plan; ethernet_t ethernet; tag_t outer; tag_t inner; pppoe_t pppoe; mpls_t mpls; ipv4_t ipv4; }
struct metadata_t { bit<16> type; }

parser Frame(packet_in pkt, inout headers_t hdr, inout metadata_t meta) {
    state start {
        pkt.extract(hdr.ethernet);
        meta.type = hdr.ethernet.type;
        transition select(meta.type) { TAG: outer; SERVICE_TAG: outer; default: payload; }
    }
    state outer {
        pkt.extract(hdr.outer);
        meta.type = hdr.outer.type;
        transition select(meta.type) { TAG: inner; default: payload; }
    }
    state inner { pkt.extract(hdr.inner); meta.type = hdr.inner.type; transition payload; }
    state payload {
        transition select(meta.type) { IPV4: ipv4; MPLS: mpls; PPPOE_SESSION: pppoe; PPPOE_DISCOVERY: pppoe; default: accept; }
    }
    state pppoe { pkt.extract(hdr.pppoe); transition select(hdr.pppoe.protocol) { PPP_IPV4: ipv4; default: accept; } }
    state mpls { pkt.extract(hdr.mpls); transition ipv4; }
    state ipv4 { pkt.extract(hdr.ipv4); transition accept; }
}

INGRESS_PARSER { state start { Frame.apply(pkt, hdr, meta); transition accept; } }

INGRESS {
    Counter<bit<64>, bit<32>>(LINES, PSA_CounterType_t.BYTES) uploaded;
    Counter<bit<64>, bit<32>>(LINES, PSA_CounterType_t.BYTES) spoofed;
    Counter<bit<64>, bit<32>>(LINES, PSA_CounterType_t.BYTES) offered;
    Meter<bit<32>>(LINES, PSA_MeterType_t.BYTES) ordinary;
    Meter<bit<32>>(LINES, PSA_MeterType_t.BYTES) premium;

    table admitted {
        key = { istd.ingress_port: exact; hdr.outer.isValid(): exact @name("tagged"); hdr.outer.vlan: ternary; hdr.inner.vlan: ternary; }
        actions = { NoAction; }
        size = LINES;
    }
    table gateways { key = { istd.ingress_port: exact; hdr.ethernet.dst: ternary; meta.type: ternary; } actions = { NoAction; } }

    action via(bit<48> src, bit<48> dst, PortId_t port) {
        hdr.ethernet.src = src;
        hdr.ethernet.dst = dst;
        send_to_port(ostd, port);
    }
    table routes { key = { hdr.ipv4.dst: lpm; } actions = { via; } }

    action to_core(bit<12> vlan) { hdr.plan.outer = vlan; }
    action to_line(bit<12> outer, bit<12> inner) {
        hdr.plan.outer = outer;
        hdr.plan.inner = inner;
        hdr.plan.is_downstream = 1;
    }
    table uplinks { key = { ostd.egress_port: exact; } actions = { to_core; to_line; } }

    bit<12> outer_vlan = hdr.outer.vlan;
    bit<12> inner_vlan = hdr.inner.vlan;
    action on_line(bit<32> line) { hdr.plan.line = line; }
    table lines { key = { outer_vlan: exact; inner_vlan: exact; } actions = { on_line; } size = LINES; }

    table control_codes { key = { hdr.pppoe.code: exact; } actions = { NoAction; } size = 16; }
    table subscribers {
        key = { hdr.plan.line: exact; hdr.pppoe.session: exact; hdr.ipv4.src: exact; }
        actions = { NoAction; }
        size = 4 * LINES;
    }

    action in_session(bit<16> session) { hdr.plan.session = session; }
    table sessions { key = { hdr.plan.line: exact; } actions = { in_session; } size = LINES; }
    table premium_traffic {
        key = { hdr.plan.line: ternary; hdr.ipv4.src: ternary; hdr.ipv4.dscp: ternary; }
        actions = { NoAction; }
        size = 256;
    }

    apply {
        hdr.plan = { 0, 0, 0, 0, 0, 0 };
        if (admitted.apply().miss || gateways.apply().miss || !hdr.ipv4.isValid()) { exit; }
        routes.apply();
        uplinks.apply();

        if (hdr.plan.is_downstream == 1) {
            outer_vlan = hdr.plan.outer;
            inner_vlan = hdr.plan.inner;
        }
        lines.apply();

        if (hdr.pppoe.isValid()) {
            if (control_codes.apply().hit || subscribers.apply().miss || !hdr.inner.isValid()) {
                spoofed.count(hdr.plan.line);
                ingress_drop(ostd);
                exit;
            }
            uploaded.count(hdr.plan.line);
            hdr.inner.type = IPV4;
            hdr.pppoe.setInvalid();
        } else if (sessions.apply().hit) {
            offered.count(hdr.plan.line);
            PSA_MeterColor_t colour;
            if (premium_traffic.apply().hit) {
                colour = premium.execute(hdr.plan.line);
            } else {
                colour = ordinary.execute(hdr.plan.line);
            }
            if (colour == PSA_MeterColor_t.RED) { ingress_drop(ostd); }
        }
    }
}

INGRESS_DEPARSER { apply { pkt.emit(hdr); } }

EGRESS_PARSER { state start { pkt.extract(hdr.plan); Frame.apply(pkt, hdr, meta); transition accept; } }

EGRESS {
    Counter<bit<64>, bit<32>>(LINES, PSA_CounterType_t.BYTES) delivered;

    action untagged() {
        hdr.ethernet.type = meta.type;
        hdr.outer.setInvalid();
    }
    action tagged() {
        hdr.ethernet.type = TAG;
        hdr.outer = { 0, 0, hdr.plan.outer, meta.type };
    }
    action deny() { egress_drop(ostd); }
    table trunks {
        key = { istd.egress_port: exact; hdr.plan.outer: exact; }
        actions = { untagged; tagged; deny; }
        const default_action = deny;
    }

    apply {
        if (hdr.plan.is_downstream == 1) {
            hdr.ethernet.type = TAG;
            hdr.outer = { 0, 0, hdr.plan.outer, TAG };
            hdr.inner = { 0, 0, hdr.plan.inner, PPPOE_SESSION };
            hdr.pppoe = { 1, 1, 0, hdr.plan.session, hdr.ipv4.length + 2, PPP_IPV4 };
            hdr.mpls.setInvalid();
            delivered.count(hdr.plan.line);
        } else {
            hdr.inner.setInvalid();
            trunks.apply();
        }

        if (hdr.mpls.isValid()) {
            if (hdr.mpls.ttl <= 1) { egress_drop(ostd); }
            hdr.mpls.ttl = hdr.mpls.ttl - 1;
        } else {
            if (hdr.ipv4.ttl <= 1) { egress_drop(ostd); }
            Age.apply(hdr.ipv4);
        }
    }
}

EGRESS_DEPARSER {
    apply {
        pkt.emit(hdr.ethernet);
        pkt.emit(hdr.outer);
        pkt.emit(hdr.inner);
        pkt.emit(hdr.pppoe);
        pkt.emit(hdr.mpls);
        pkt.emit(hdr.ipv4);
    }
}

SWITCH;
