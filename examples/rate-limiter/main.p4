#include <p4k/ingress_only.p4>

struct headers_t {}

parser Parse(packet_in pkt, out headers_t hdr, inout empty_t meta,
             in psa_ingress_parser_input_metadata_t istd, in empty_t resubmit, in empty_t recirculate) {
    state start { transition accept; }
}

control Limiter(inout headers_t hdr, inout empty_t meta,
                in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    DirectMeter(PSA_MeterType_t.BYTES) allowance;
    DirectCounter<bit<64>>(PSA_CounterType_t.PACKETS_AND_BYTES) excess;

    action limit() {
        if (allowance.execute() == PSA_MeterColor_t.RED) {
            excess.count();
            ingress_drop(ostd);
        }
    }
    table limits {
        key = { istd.ingress_port: exact; }
        actions = { limit; NoAction; }
        psa_direct_meter = allowance;
        psa_direct_counter = excess;
    }

    apply {
        send_to_port(ostd, P4K_PORT_PASS_ON);
        limits.apply();
    }
}

P4K_INGRESS_ONLY(headers_t, empty_t, Parse(), Limiter());
