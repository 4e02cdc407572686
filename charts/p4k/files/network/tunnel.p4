// Carries pods' packets between nodes in VXLAN. It runs on the uplinks, outside the pod network's own program.
//
// The node has routed the packet to the other node's next hop already, so the frame's Ethernet header stays in
// front. The outer packet is of the inner one's family.
#include <p4k/net.p4>

const bit<24> VNI = 0x70346b;
// UDP, VXLAN and the inner Ethernet header.
const bit<16> TUNNEL_BYTES = 8 + 8 + 14;

struct headers_t { ethernet_t ethernet; ipv4_t ipv4; ipv6_t ipv6; udp_t udp; vxlan_t vxlan; ethernet_t inner; }
// Of the packet that the node is sending, or of the outer one that arrives. `flow` spreads flows over source ports.
struct metadata_t { bool is_ip; bool is_ipv6; bit<128> src; bit<128> dst; bit<16> length; bit<8> class; bit<32> flow; }

parser Parse(packet_in pkt, out headers_t hdr, inout metadata_t meta,
             in psa_ingress_parser_input_metadata_t istd, in empty_t resubmit, in empty_t recirculate) {
    state start {
        pkt.extract(hdr.ethernet);
        transition select(net_is_from_node(istd.ingress_port), hdr.ethernet.type) {
            (true, ETHERTYPE_IPV4): leaving_ipv4;
            (true, ETHERTYPE_IPV6): leaving_ipv6;
            (false, ETHERTYPE_IPV4): arriving_ipv4;
            (false, ETHERTYPE_IPV6): arriving_ipv6;
            default: accept;
        }
    }

    state leaving_ipv4 {
        ipv4_t ip = pkt.lookahead<ipv4_t>();
        meta = { true, false, (bit<128>) ip.src, (bit<128>) ip.dst, ip.length, ip.tos, 0 };
        transition select(ip.ihl, ip.more_fragments ++ ip.offset, ip.protocol) {
            (5, 0, PROTOCOL_TCP): ports;
            (5, 0, PROTOCOL_UDP): ports;
            default: accept;
        }
    }
    state ports { meta.flow = pkt.lookahead<bit<192>>()[31:0]; transition accept; }
    state leaving_ipv6 {
        ipv6_t ip = pkt.lookahead<ipv6_t>();
        meta = { true, true, ip.src, ip.dst, ip.length + 40, ip.class, (bit<32>) ip.label };
        transition accept;
    }

    state arriving_ipv4 {
        pkt.extract(hdr.ipv4);
        meta = { true, false, (bit<128>) hdr.ipv4.src, (bit<128>) hdr.ipv4.dst, 0, 0, 0 };
        transition select(hdr.ipv4.ihl, hdr.ipv4.more_fragments ++ hdr.ipv4.offset, hdr.ipv4.protocol) {
            (5, 0, PROTOCOL_UDP): udp;
            default: accept;
        }
    }
    state arriving_ipv6 {
        pkt.extract(hdr.ipv6);
        meta = { true, true, hdr.ipv6.src, hdr.ipv6.dst, 0, 0, 0 };
        transition select(hdr.ipv6.next) { PROTOCOL_UDP: udp; default: accept; }
    }
    state udp { pkt.extract(hdr.udp); transition select(hdr.udp.dst) { VXLAN_PORT: vxlan; default: accept; } }
    state vxlan { pkt.extract(hdr.vxlan); pkt.extract(hdr.inner); transition accept; }
}

control Tunnel(inout headers_t hdr, inout metadata_t meta,
               in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    Hash<bit<14>>(PSA_HashAlgorithm_t.CRC16) entropy;
    InternetChecksum() sum;

    action encapsulate(bit<128> local, bit<128> remote) {
        bit<16> length = meta.length + TUNNEL_BYTES;
        // The outer header claims no ECN, since decapsulation would lose a router's mark.
        bit<8> class = meta.class & 0xfc;

        hdr.inner = hdr.ethernet;
        hdr.vxlan = { 0x08, 0, VNI, 0 };
        hdr.udp = { 2w3 ++ entropy.get_hash({ meta.src[31:0] ^ meta.dst[31:0] ^ meta.flow }), VXLAN_PORT, length, 0 };
        if (meta.is_ipv6) {
            hdr.ipv6 = { 6, class, 0, length, PROTOCOL_UDP, 64, local, remote };
        } else {
            hdr.ipv4 = { 4, 5, class, length + 20, 0, 0, 1, 0, 0, 64, PROTOCOL_UDP, 0, local[31:0], remote[31:0] };
            sum.clear();
            sum.add(hdr.ipv4);
            hdr.ipv4.checksum = sum.get();
        }
    }
    table remotes {
        key = { meta.is_ipv6: exact; meta.dst: lpm; }
        actions = { encapsulate; NoAction; }
        size = 2 * MAX_NODES;
    }

    action decapsulate() {
        hdr.ipv4.setInvalid();
        hdr.ipv6.setInvalid();
        hdr.udp.setInvalid();
        hdr.vxlan.setInvalid();
        hdr.inner.setInvalid();
    }
    table peers {
        key = { meta.is_ipv6: exact; meta.src: exact; meta.dst: exact; }
        actions = { decapsulate; NoAction; }
        size = 2 * MAX_NODES;
    }

    apply {
        send_to_port(ostd, P4K_PORT_PASS_ON);

        if (net_is_from_node(istd.ingress_port)) {
            if (meta.is_ip) { remotes.apply(); }
        } else if (hdr.inner.isValid() && hdr.vxlan.vni == VNI && hdr.inner.type == hdr.ethernet.type) {
            peers.apply();
        }
    }
}

P4K_INGRESS_ONLY(headers_t, metadata_t, Parse(), Tunnel());
