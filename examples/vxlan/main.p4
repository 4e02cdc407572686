#include <p4k/net.p4>

struct headers_t { ethernet_t ethernet; ipv4_t ipv4; udp_t udp; vxlan_t vxlan; }
// The length and the addresses of a local frame.
struct metadata_t { bit<16> length; bit<48> dst; bit<48> src; }

const PortId_t LOCAL = (PortId_t) 1;
const PortId_t UNDERLAY = (PortId_t) 2;
const bit<16> VXLAN_PORT = 4789;

// A local frame is all payload, so the library's parser would read too much.
parser Parse(packet_in pkt, out headers_t hdr, inout metadata_t meta,
             in psa_ingress_parser_input_metadata_t istd, in empty_t resubmit, in empty_t recirculate) {
    state start { transition select(istd.ingress_port) { LOCAL: local; default: underlay; } }
    state local {
        ethernet_t inner = pkt.lookahead<ethernet_t>();
        meta = { (bit<16>) pkt.length(), inner.dst, inner.src };
        transition accept;
    }
    state underlay {
        pkt.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) { ETHERTYPE_IPV4: ipv4; default: accept; }
    }
    state ipv4 {
        pkt.extract(hdr.ipv4);
        transition select(hdr.ipv4.ihl, hdr.ipv4.more_fragments ++ hdr.ipv4.offset, hdr.ipv4.protocol) {
            (5, 0, PROTOCOL_UDP): udp;
            default: accept;
        }
    }
    state udp { pkt.extract(hdr.udp); transition select(hdr.udp.dst) { VXLAN_PORT: vxlan; default: accept; } }
    state vxlan { pkt.extract(hdr.vxlan); transition accept; }
}

control Endpoint(inout headers_t hdr, inout metadata_t meta,
                 in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    Hash<bit<14>>(PSA_HashAlgorithm_t.CRC32) entropy;
    InternetChecksum() sum;

    action encapsulate(bit<24> vni, bit<32> local_ip, bit<32> remote_ip, bit<48> mac, bit<48> next_hop) {
        hdr.ethernet = { next_hop, mac, ETHERTYPE_IPV4 };
        hdr.ipv4 = { 4, 5, 0, meta.length + 36, 0, 0, 1, 0, 0, 64, PROTOCOL_UDP, 0, local_ip, remote_ip };
        hdr.udp = { 2w3 ++ entropy.get_hash({ meta.dst, meta.src }), VXLAN_PORT, meta.length + 16, 0 };
        hdr.vxlan = { 0x08, 0, vni, 0 };
        sum.clear();
        sum.add(hdr.ipv4);
        hdr.ipv4.checksum = sum.get();
        send_to_port(ostd, UNDERLAY);
    }
    table remotes {
        key = { meta.dst: exact; }
        actions = { encapsulate; NoAction; }
    }

    action decapsulate() {
        hdr.ethernet.setInvalid();
        hdr.ipv4.setInvalid();
        hdr.udp.setInvalid();
        hdr.vxlan.setInvalid();
        send_to_port(ostd, LOCAL);
    }
    table tunnels {
        key = { hdr.ipv4.dst: exact; hdr.vxlan.vni: exact; }
        actions = { decapsulate; NoAction; }
    }

    apply {
        if (istd.ingress_port == LOCAL) {
            remotes.apply();
        } else {
            send_to_port(ostd, P4K_PORT_PASS_ON);
            if (hdr.vxlan.isValid()) { tunnels.apply(); }
        }
    }
}

P4K_INGRESS_ONLY(headers_t, metadata_t, Parse(), Endpoint());
