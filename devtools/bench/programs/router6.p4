#define PARSE_IPV6
#include "common.p4"

INGRESS {
    action forward(PortId_t port, bit<48> mac) {
        hdr.ethernet.dst = mac;
        hdr.ipv6.hops = hdr.ipv6.hops - 1;
        send_to_port(ostd, port);
    }
    table routes {
        key = { hdr.ipv6.dst: lpm; }
        actions = { forward; }
        size = SIZE;
    }
    apply {
        if (hdr.ipv6.isValid() && hdr.ipv6.hops > 1) { routes.apply(); }
    }
}

#include "main.p4"
