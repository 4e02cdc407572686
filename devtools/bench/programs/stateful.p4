// Counts, meters and tracks each flow, and sends it to the next port. The low bits of a frame's destination address
// number its flow, and METERS says how many meters the flows share.
#define PARSE_IPV4
#include "common.p4"
#include <p4k.p4>

INGRESS {
    Counter<bit<64>, bit<32>>(1, PSA_CounterType_t.PACKETS_AND_BYTES) forwarded;
    Counter<bit<64>, bit<32>>(FLOWS, PSA_CounterType_t.PACKETS_AND_BYTES) by_flow;
    Meter<bit<32>>(METERS, PSA_MeterType_t.BYTES) limits;
    Map<bit<64>, bit<48>>(FLOWS, 30000) senders;

    apply {
        bit<32> flow = hdr.ipv4.dst & (FLOWS - 1);
        by_flow.count(flow);
        senders.insert(hdr.ipv4.src ++ hdr.ipv4.dst, hdr.ethernet.src);

        if (limits.execute(flow & (METERS - 1)) != PSA_MeterColor_t.RED) {
            forwarded.count(0);
            send_to_port(ostd, (PortId_t) ((PortIdUint_t) istd.ingress_port + 1));
        }
    }
}

#include "main.p4"
