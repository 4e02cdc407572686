// PORTS is the match kind of the two ports.
#define PARSE_IPV4
#define PARSE_PORTS
#include "common.p4"

INGRESS {
    action forward(PortId_t port, bit<48> mac) {
        hdr.ethernet.dst = mac;
        send_to_port(ostd, port);
    }
    table rules {
        key = {
            hdr.ipv4.src: ternary; hdr.ipv4.dst: ternary;
            hdr.l4.src: PORTS; hdr.l4.dst: PORTS; hdr.ipv4.protocol: ternary;
        }
        actions = { forward; }
        size = SIZE;
    }
    apply {
        if (hdr.l4.isValid()) { rules.apply(); }
    }
}

#include "main.p4"
