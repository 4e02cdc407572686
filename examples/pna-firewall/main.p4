#include <core.p4>
#include <pna.p4>
#include <p4k.p4>

header ethernet_t { bit<48> dst; bit<48> src; bit<16> type; }
header ipv4_t {
    bit<4> version; bit<4> ihl; bit<8> tos; bit<16> length; bit<16> id; bit<3> flags; bit<13> offset;
    bit<8> ttl; bit<8> protocol; bit<16> checksum; bit<32> src; bit<32> dst;
}
header ports_t { bit<16> src; bit<16> dst; }
struct headers_t { ethernet_t ethernet; ipv4_t ipv4; ports_t ports; }
struct metadata_t {}
struct connection_t { bit<1> pod_began; }

const ExpireTimeProfileId_t TEN_SECONDS = (ExpireTimeProfileId_t) 1;
const ExpireTimeProfileId_t FIVE_MINUTES = (ExpireTimeProfileId_t) 5;

parser Parse(packet_in pkt, out headers_t hdr, inout metadata_t meta, in pna_main_parser_input_metadata_t istd) {
    state start {
        pkt.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) { 0x0806: accept; 0x0800: ipv4; }
    }
    state ipv4 {
        pkt.extract(hdr.ipv4);
        transition select(hdr.ipv4.ihl, hdr.ipv4.offset, hdr.ipv4.protocol) { (_, _, 1): accept; (5, 0, 6): ports; (5, 0, 17): ports; }
    }
    state ports { pkt.extract(hdr.ports); transition accept; }
}

control Pre(in headers_t hdr, inout metadata_t meta,
            in pna_pre_input_metadata_t istd, inout pna_pre_output_metadata_t ostd) {
    apply {}
}

control Firewall(inout headers_t hdr, inout metadata_t meta,
                 in pna_main_input_metadata_t istd, inout pna_main_output_metadata_t ostd) {
    // A pod is a port, so what it sends comes from the network.
    bit<1> from_pod = SelectByDirection(istd.direction, 1w1, 1w0);
    bool may_open = from_pod == 1;

    action let_in() { may_open = true; }
    table open_ports {
        key = { hdr.ipv4.protocol: exact; hdr.ports.dst: exact; }
        actions = { let_in; NoAction; }
    }

    action known(bit<1> pod_began) {
        if (pod_began != from_pod) { set_entry_expire_time(FIVE_MINUTES); }
    }
    action unknown() {
        if (!may_open || !add_entry("known", (connection_t) { from_pod }, TEN_SECONDS)) { drop_packet(); }
    }
    table connections {
        key = {
            SelectByDirection(istd.direction, hdr.ipv4.src, hdr.ipv4.dst): exact @name("pod_ip");
            SelectByDirection(istd.direction, hdr.ports.src, hdr.ports.dst): exact @name("pod_port");
            SelectByDirection(istd.direction, hdr.ipv4.dst, hdr.ipv4.src): exact @name("peer_ip");
            SelectByDirection(istd.direction, hdr.ports.dst, hdr.ports.src): exact @name("peer_port");
            hdr.ipv4.protocol: exact;
        }
        actions = { @tableonly known; @defaultonly unknown; }
        const default_action = unknown();
        add_on_miss = true;
        pna_idle_timeout = PNA_IdleTimeout_t.AUTO_DELETE;
        size = 65536;
    }

    apply {
        if (istd.parser_error != error.NoError) {
            drop_packet();
            return;
        }
        send_to_port(P4K_PORT_PASS_ON);
        if (hdr.ports.isValid()) {
            open_ports.apply();
            connections.apply();
        }
    }
}

control Deparse(packet_out pkt, in headers_t hdr, in metadata_t meta, in pna_main_output_metadata_t ostd) {
    apply { pkt.emit(hdr); }
}

PNA_NIC(Parse(), Pre(), Firewall(), Deparse()) main;
