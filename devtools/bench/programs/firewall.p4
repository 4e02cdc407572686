// Drops what a rule matches, and passes the rest on.
#define PARSE_IPV4
#define PARSE_PORTS
#include "common.p4"

INGRESS {
    action deny() { ingress_drop(ostd); }
    table rules {
        key = {
            hdr.ipv4.src: ternary; hdr.ipv4.dst: ternary;
            hdr.l4.src: ternary; hdr.l4.dst: ternary; hdr.ipv4.protocol: ternary;
        }
        actions = { deny; }
    }
    apply {
        send_to_port(ostd, (PortId_t) 0);
        if (hdr.l4.isValid()) { rules.apply(); }
    }
}

#include "main.p4"
