#include "common.p4"

INGRESS {
    action forward(PortId_t port) { send_to_port(ostd, port); }
    table stations {
        key = { hdr.ethernet.dst: exact; }
        actions = { forward; }
        size = SIZE;
    }
    apply { stations.apply(); }
}

#include "main.p4"
