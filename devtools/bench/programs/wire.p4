// Sends everything to port 2.
#include "common.p4"

INGRESS {
    apply { send_to_port(ostd, (PortId_t) 2); }
}

#include "main.p4"
