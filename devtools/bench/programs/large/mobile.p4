// A mobile network's user plane: finds a packet's session and rule, and takes GTP-U off or puts it on.
#include "headers.p4"

const bit<16> GTP_PORT = 2152;

header gtp_t { bit<3> version; bit<1> is_gtp; bit<4> options; bit<8> type; bit<16> length; bit<32> tunnel; }
struct headers_t {
    ethernet_t ethernet; ipv4_t outer; udp_t outer_udp; gtp_t gtp; ipv4_t ipv4; tcp_t tcp; udp_t udp;
}
struct metadata_t { bit<16> src_port; bit<16> dst_port; }

INGRESS_PARSER {
    state start { pkt.extract(hdr.ethernet); transition select(hdr.ethernet.type) { IPV4: first; default: accept; } }
    state first { pkt.extract(hdr.ipv4); transition select(hdr.ipv4.protocol) { TCP: tcp; UDP: first_udp; default: accept; } }
    state first_udp { pkt.extract(hdr.udp); transition select(hdr.udp.dst) { GTP_PORT: tunnel; default: udp_ports; } }
    state tunnel {
        hdr.outer = hdr.ipv4;
        hdr.outer_udp = hdr.udp;
        hdr.ipv4.setInvalid();
        hdr.udp.setInvalid();
        pkt.extract(hdr.gtp);
        pkt.extract(hdr.ipv4);
        transition select(hdr.ipv4.protocol) { TCP: tcp; UDP: udp; default: accept; }
    }
    state tcp { pkt.extract(hdr.tcp); meta.src_port = hdr.tcp.src; meta.dst_port = hdr.tcp.dst; transition accept; }
    state udp { pkt.extract(hdr.udp); transition udp_ports; }
    state udp_ports { meta.src_port = hdr.udp.src; meta.dst_port = hdr.udp.dst; transition accept; }
}

INGRESS {
    InternetChecksum() sum;
    bit<4> side = 0;
    bit<8> src_class = 0;
    bit<8> dst_class = 0;
    bit<64> session = 0;
    bit<32> treatment = 0;
    bit<4> network = 0;
    bit<32> target = hdr.ipv4.dst;

    action face(bit<4> which) { side = which; }
    table sides { key = { istd.ingress_port: exact; } actions = { face; } }

    action class_src(bit<8> class) { src_class = class; }
    action class_dst(bit<8> class) { dst_class = class; }
    table src_classes { key = { meta.src_port: exact; } actions = { class_src; } size = 512; }
    table dst_classes { key = { meta.dst_port: exact; } actions = { class_dst; } size = 512; }

    action belong(bit<64> id) { session = id; }
    table tunnels { key = { hdr.gtp.tunnel: exact; } actions = { belong; } }
    table handsets { key = { hdr.ipv4.dst: exact; } actions = { belong; } }

    action treat(bit<32> id) { treatment = id; }
    table rules {
        key = {
            session: exact; side: exact; hdr.ipv4.src: ternary; hdr.ipv4.dst: ternary; hdr.ipv4.protocol: ternary;
            src_class: ternary; dst_class: ternary;
        }
        actions = { treat; }
    }

    action plain(bit<4> to) { network = to; }
    action wrap(bit<4> to, bit<32> tunnel, bit<32> local, bit<32> remote) {
        network = to;
        target = remote;
        hdr.gtp = { 1, 1, 0, 0xff, hdr.ipv4.length, tunnel };
        hdr.outer_udp = { GTP_PORT, GTP_PORT, hdr.ipv4.length + 16, 0 };
        hdr.outer = { 4, 5, 0, 0, hdr.ipv4.length + 36, 0, 0b010, 0, 64, UDP, 0, local, remote };
        sum.add(hdr.outer);
        hdr.outer.checksum = sum.get();
    }
    table treatments { key = { treatment: exact; } actions = { plain; wrap; } }

    action via(bit<48> src, bit<48> dst, PortId_t port) {
        hdr.ethernet.src = src;
        hdr.ethernet.dst = dst;
        send_to_port(ostd, port);
    }
    table routes { key = { network: exact; target: lpm; } actions = { via; } }

    apply {
        if (!hdr.ipv4.isValid() || hdr.ipv4.ttl <= 1) { exit; }
        sides.apply();
        src_classes.apply();
        dst_classes.apply();

        if (hdr.gtp.isValid()) {
            if (tunnels.apply().miss) { exit; }
            hdr.outer.setInvalid();
            hdr.outer_udp.setInvalid();
            hdr.gtp.setInvalid();
        } else if (handsets.apply().miss) {
            exit;
        }

        if (rules.apply().miss || treatments.apply().miss) { exit; }
        routes.apply();
        Age.apply(hdr.ipv4);
    }
}

INGRESS_DEPARSER { apply { pkt.emit(hdr); } }
EGRESS_PARSER { state start { transition accept; } }
EGRESS { apply {} }
EGRESS_DEPARSER { apply {} }

SWITCH;
