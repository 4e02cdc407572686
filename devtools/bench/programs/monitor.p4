// A passive function: it counts, and passes on.
#include "common.p4"

INGRESS {
    Counter<bit<64>, PortId_t>(16, PSA_CounterType_t.PACKETS_AND_BYTES) seen;
    apply {
        seen.count(istd.ingress_port);
        send_to_port(ostd, (PortId_t) 0);
    }
}

#include "main.p4"
