// Joins ports 1 and 2, and records the IP identification of each one's latest frame. So it needs every segment.
#define PARSE_IPV4
#include "common.p4"

INGRESS {
    Register<bit<16>, bit<1>>(2) latest;

    apply {
        bool is_first = istd.ingress_port == (PortId_t) 1;
        if (hdr.ipv4.isValid()) { latest.write((bit<1>) is_first, hdr.ipv4.id); }
        send_to_port(ostd, is_first ? (PortId_t) 2 : (PortId_t) 1);
    }
}

#include "main.p4"
