#include <p4k/ingress_only.p4>

header ethernet_t { bit<48> dst; bit<48> src; bit<16> type; }
header arp_t {
    bit<48> kind; bit<16> operation;
    bit<48> sender_mac; bit<32> sender_ip; bit<48> target_mac; bit<32> target_ip;
}
struct headers_t { ethernet_t ethernet; arp_t arp; }

const bit<48> IPV4_OVER_ETHERNET = 0x0001_0800_06_04;
const bit<16> REQUEST = 1;
const bit<16> REPLY = 2;

parser Parse(packet_in pkt, out headers_t hdr, inout empty_t meta,
             in psa_ingress_parser_input_metadata_t istd, in empty_t resubmit, in empty_t recirculate) {
    state start {
        pkt.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) { 0x0806: arp; default: accept; }
    }
    state arp { pkt.extract(hdr.arp); transition accept; }
}

control Proxy(inout headers_t hdr, inout empty_t meta,
              in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    action answer(bit<48> mac) {
        hdr.ethernet = { hdr.ethernet.src, mac, 0x0806 };
        hdr.arp = { IPV4_OVER_ETHERNET, REPLY, mac, hdr.arp.target_ip, hdr.arp.sender_mac, hdr.arp.sender_ip };
        send_to_port(ostd, istd.ingress_port);
    }
    table neighbours {
        key = { hdr.arp.target_ip: ternary; }
        actions = { answer; NoAction; }
        size = 4096;
    }

    apply {
        send_to_port(ostd, P4K_PORT_PASS_ON);
        if (!hdr.arp.isValid() || hdr.arp.kind != IPV4_OVER_ETHERNET || hdr.arp.operation != REQUEST) { return; }
        // A host that probes or announces its own address would take an answer for a conflict.
        if (hdr.arp.sender_ip != 0 && hdr.arp.sender_ip != hdr.arp.target_ip) { neighbours.apply(); }
    }
}

P4K_INGRESS_ONLY(headers_t, empty_t, Parse(), Proxy());
