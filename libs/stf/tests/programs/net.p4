// <p4k/net.p4>, in v1model since the examples use it in PSA and PNA. The ingress port picks the part to test.
#include <v1model.p4>
#include <p4k/net.p4>

const bit<9> PARSE = 1;
const bit<9> REWRITE = 2;
const bit<9> OPEN = 3;
const bit<9> TRACK = 4;

parser Parse(packet_in pkt, out net_headers_t hdr, inout net_packet_t packet, inout standard_metadata_t std) {
    state start { NetParser.apply(pkt, hdr, packet); transition accept; }
}

bit<8> number_of(in NetKind kind) {
    if (kind == NetKind.UNREADABLE) { return 0; }
    if (kind == NetKind.OTHER) { return 1; }
    if (kind == NetKind.NEIGHBOUR) { return 2; }
    return kind == NetKind.LATER_FRAGMENT ? 8w3 : 8w4;
}

// Every frame goes to port 9. Unless it was rewritten, its source MAC address holds the answer.
control Probe(inout net_headers_t hdr, inout net_packet_t packet, inout standard_metadata_t std) {
    NetFragments(16) fragments;
    NetConnections(16) connections;

    apply {
        std.egress_spec = 9;
        bit<9> part = std.ingress_port & 0xff;
        fragments.apply(packet, std.ingress_port);

        net_flow_t flow = net_flow_of(packet);
        if (part == PARSE) {
            hdr.ethernet.src = number_of(packet.kind) ++ flow.protocol ++ flow.src.port ++ flow.dst.port;
        } else if (part == REWRITE) {
            flow.dst = { flow.dst.ip + 0x100, flow.dst.port + 1 };
            net_rewrite(hdr, packet, flow);
        } else if (part == OPEN || part == TRACK) {
            bit<64> mark = part == OPEN ? 64w0x77 : 64w0;
            NetDirection direction;
            connections.apply(hdr, packet, 0, part == OPEN ? NetTrack.OPEN : NetTrack.FIND, mark, direction);

            bit<8> number = direction == NetDirection.UNKNOWN ? 8w0 : direction == NetDirection.ORIGINAL ? 8w1 : 8w2;
            hdr.ethernet.src = mark[39:0] ++ number;
        }
    }
}

control NoEgress(inout net_headers_t hdr, inout net_packet_t packet, inout standard_metadata_t std) { apply {} }
control NoChecksum(inout net_headers_t hdr, inout net_packet_t packet) { apply {} }
control Deparse(packet_out pkt, in net_headers_t hdr) { apply { pkt.emit(hdr); } }

V1Switch(Parse(), NoChecksum(), Probe(), NoEgress(), NoChecksum(), Deparse()) main;
