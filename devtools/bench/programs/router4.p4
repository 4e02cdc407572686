#define PARSE_IPV4
#include "common.p4"

INGRESS {
    action forward(PortId_t port, bit<48> mac) {
        hdr.ethernet.dst = mac;
        age(hdr.ipv4);
        send_to_port(ostd, port);
    }
    table routes {
        key = { hdr.ipv4.dst: lpm; }
        actions = { forward; }
        size = SIZE;
    }
    apply {
        if (hdr.ipv4.isValid() && hdr.ipv4.ttl > 1) { routes.apply(); }
    }
}

#include "main.p4"
