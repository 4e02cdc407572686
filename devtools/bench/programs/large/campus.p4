// A campus switch: VLANs, learning, routing over equal-cost paths, and an ACL. Inside it every frame has a tag.
#include "headers.p4"

header origin_t { PortId_t port; }
struct headers_t { origin_t origin; ethernet_t ethernet; tag_t tag; ipv4_t ipv4; tcp_t tcp; udp_t udp; }
struct metadata_t { bit<16> src_port; bit<16> dst_port; bool is_stranger; PortId_t port; bit<48> sender; }
struct stranger_t { bit<48> mac; PortId_t port; }

INGRESS_PARSER {
    state start {
        pkt.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) { TAG: tag; IPV4: ipv4; default: accept; }
    }
    state tag { pkt.extract(hdr.tag); transition select(hdr.tag.type) { IPV4: ipv4; default: accept; } }
    state ipv4 { pkt.extract(hdr.ipv4); transition select(hdr.ipv4.protocol) { TCP: tcp; UDP: udp; default: accept; } }
    state tcp { pkt.extract(hdr.tcp); meta.src_port = hdr.tcp.src; meta.dst_port = hdr.tcp.dst; transition accept; }
    state udp { pkt.extract(hdr.udp); meta.src_port = hdr.udp.src; meta.dst_port = hdr.udp.dst; transition accept; }
}

INGRESS {
    Counter<bit<64>, PortId_t>(256, PSA_CounterType_t.PACKETS_AND_BYTES) received;
    ActionSelector(PSA_HashAlgorithm_t.CRC32, 1024, 16) paths;

    action join(bit<12> vlan) {
        hdr.tag = { 0, 0, vlan, hdr.ethernet.type };
        hdr.ethernet.type = TAG;
    }
    table access_ports { key = { istd.ingress_port: exact; hdr.tag.isValid(): exact @name("tagged"); } actions = { join; } }

    table known { key = { hdr.ethernet.src: exact; } actions = { NoAction; } }
    table gateways { key = { hdr.ethernet.dst: exact; hdr.tag.vlan: exact; } actions = { NoAction; } }

    action via(bit<48> src, bit<48> dst, bit<12> vlan) {
        hdr.ethernet.src = src;
        hdr.ethernet.dst = dst;
        hdr.tag.vlan = vlan;
    }
    table routes {
        key = { hdr.ipv4.dst: lpm; hdr.ipv4.src: selector; meta.src_port: selector; }
        actions = { via; }
        psa_implementation = paths;
    }

    action unicast(PortId_t port) { send_to_port(ostd, port); }
    action flood(MulticastGroup_t group) { multicast(ostd, group); }
    table stations { key = { hdr.ethernet.dst: exact; hdr.tag.vlan: exact; } actions = { unicast; flood; } }

    action deny() { ingress_drop(ostd); }
    table acl {
        key = { hdr.ipv4.src: exact; hdr.ipv4.dst: exact; hdr.ipv4.protocol: exact; meta.src_port: exact; meta.dst_port: exact; }
        actions = { deny; }
    }

    apply {
        received.count(istd.ingress_port);
        access_ports.apply();
        if (known.apply().miss) {
            meta.is_stranger = true;
            meta.sender = hdr.ethernet.src;
            meta.port = istd.ingress_port;
        }

        if (gateways.apply().hit && hdr.ipv4.isValid()) {
            if (hdr.ipv4.ttl <= 1 || routes.apply().miss) { exit; }
            Age.apply(hdr.ipv4);
        }

        stations.apply();
        acl.apply();
        hdr.origin = { istd.ingress_port };
    }
}

INGRESS_DEPARSER {
    Digest<stranger_t>() strangers;
    apply {
        if (meta.is_stranger) { strangers.pack({ meta.sender, meta.port }); }
        pkt.emit(hdr);
    }
}

EGRESS_PARSER {
    state start {
        pkt.extract(hdr.origin);
        pkt.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) { TAG: tag; default: accept; }
    }
    state tag { pkt.extract(hdr.tag); transition accept; }
}

EGRESS {
    DirectCounter<bit<64>>(PSA_CounterType_t.PACKETS_AND_BYTES) sent;

    action untag() {
        hdr.ethernet.type = hdr.tag.type;
        hdr.tag.setInvalid();
        sent.count();
    }
    action retag(bit<12> vlan) {
        hdr.tag.vlan = vlan;
        sent.count();
    }
    table exits { key = { istd.egress_port: exact; } actions = { untag; retag; } psa_direct_counter = sent; }

    apply {
        if (istd.packet_path == PSA_PacketPath_t.NORMAL_MULTICAST && istd.egress_port == hdr.origin.port) {
            egress_drop(ostd);
        } else if (hdr.tag.isValid()) {
            exits.apply();
        }
    }
}

EGRESS_DEPARSER { apply { pkt.emit(hdr.ethernet); pkt.emit(hdr.tag); } }

SWITCH;
