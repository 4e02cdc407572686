#include <p4k/net.p4>

// It needs nothing above ARP.
parser Parse(packet_in pkt, out net_headers_t hdr, inout empty_t meta,
             in psa_ingress_parser_input_metadata_t istd, in empty_t resubmit, in empty_t recirculate) {
    state start { NetLinkParser.apply(pkt, hdr, _); transition accept; }
}

control Proxy(inout net_headers_t hdr, inout empty_t meta,
              in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    action answer(bit<48> mac) {
        hdr.ethernet = { hdr.ethernet.src, mac, ETHERTYPE_ARP };
        hdr.arp = { ARP_IPV4_OVER_ETHERNET, ARP_REPLY, mac, hdr.arp.target_ip, hdr.arp.sender_mac, hdr.arp.sender_ip };
        send_to_port(ostd, istd.ingress_port);
    }
    table neighbours {
        key = { hdr.arp.target_ip: ternary; }
        actions = { answer; NoAction; }
        size = 4096;
    }

    apply {
        send_to_port(ostd, P4K_PORT_PASS_ON);
        if (!hdr.arp.isValid() || hdr.vlans[0].isValid()) { return; }
        if (hdr.arp.kind != ARP_IPV4_OVER_ETHERNET || hdr.arp.operation != ARP_REQUEST) { return; }

        // A host that probes or announces its own address would take an answer for a conflict.
        if (hdr.arp.sender_ip != 0 && hdr.arp.sender_ip != hdr.arp.target_ip) { neighbours.apply(); }
    }
}

P4K_INGRESS_ONLY(net_headers_t, empty_t, Parse(), Proxy());
