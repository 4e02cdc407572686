#include <core.p4>
#include <v1model.p4>
#include <p4k/net.p4>

#define IS_PLAIN_IPV4 (hdr.ipv4.isValid() && hdr.ipv4.ihl == 5 && !hdr.vlans[0].isValid())
#define SUMMED_FIELDS { \
    hdr.ipv4.version, hdr.ipv4.ihl, hdr.ipv4.tos, hdr.ipv4.length, hdr.ipv4.id, hdr.ipv4.reserved, \
    hdr.ipv4.dont_fragment, hdr.ipv4.more_fragments, hdr.ipv4.offset, hdr.ipv4.ttl, hdr.ipv4.protocol, \
    hdr.ipv4.src, hdr.ipv4.dst }

parser Parse(packet_in pkt, out net_headers_t hdr, inout net_packet_t packet, inout standard_metadata_t std) {
    state start { NetParser.apply(pkt, hdr, packet); transition accept; }
}

control Verify(inout net_headers_t hdr, inout net_packet_t packet) {
    apply { verify_checksum(IS_PLAIN_IPV4, SUMMED_FIELDS, hdr.ipv4.checksum, HashAlgorithm.csum16); }
}

control Route(inout net_headers_t hdr, inout net_packet_t packet, inout standard_metadata_t std) {
    NetReturnPath(65536) return_path;

    action forward(bit<9> port, bit<48> mac) {
        std.egress_spec = port;
        hdr.ethernet.src = hdr.ethernet.dst;
        hdr.ethernet.dst = mac;
        hdr.ipv4.ttl = hdr.ipv4.ttl |-| 1;
    }
    table routes {
        key = { hdr.ipv4.dst: lpm; }
        actions = { forward; NoAction; }
        size = 4096;
    }

    apply {
        if (!IS_PLAIN_IPV4) { return; }

        // The replies of a Service must go back through the node.
        bool via_node;
        return_path.apply(hdr, packet, std.ingress_port, via_node);
        if (!via_node) { routes.apply(); }

        if (std.checksum_error == 1 || hdr.ipv4.ttl == 0) { mark_to_drop(std); }
    }
}

control NoEgress(inout net_headers_t hdr, inout net_packet_t packet, inout standard_metadata_t std) { apply {} }

control Update(inout net_headers_t hdr, inout net_packet_t packet) {
    apply { update_checksum(IS_PLAIN_IPV4, SUMMED_FIELDS, hdr.ipv4.checksum, HashAlgorithm.csum16); }
}

control Deparse(packet_out pkt, in net_headers_t hdr) { apply { pkt.emit(hdr); } }

V1Switch(Parse(), Verify(), Route(), NoEgress(), Update(), Deparse()) main;
