#include <p4k/ingress_only.p4>

struct headers_t {}
struct metadata_t { bit<32> length; }
struct rate_t { bit<64> window_start; bit<64> window_bytes; bit<64> average; }

// A window lasts 2^30 nanoseconds.
const int WINDOW_BITS = 30;

parser Parse(packet_in pkt, out headers_t hdr, inout metadata_t meta,
             in psa_ingress_parser_input_metadata_t istd, in empty_t resubmit, in empty_t recirculate) {
    state start { meta.length = pkt.length(); transition accept; }
}

control Monitor(inout headers_t hdr, inout metadata_t meta,
                in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    Counter<bit<64>, bit<3>>(7, PSA_CounterType_t.PACKETS) sizes;
    Register<rate_t, PortId_t>(1024) rates;

    apply {
        bit<32> length = meta.length;
        sizes.count(length <= 64 ? 3w0 : length < 128 ? 3w1 : length < 256 ? 3w2 : length < 512 ? 3w3
                  : length < 1024 ? 3w4 : length <= 1518 ? 3w5 : 3w6);

        int<64> now = (int<64>) (TimestampUint_t) istd.ingress_timestamp;
        @atomic {
            rate_t rate = rates.read(istd.ingress_port);
            // Negative if another CPU has got ahead with a later frame.
            int<64> windows = (now - (int<64>) rate.window_start) >> WINDOW_BITS;
            if (windows > 0) {
                // Each window halves the weight of those before it.
                rate = { (bit<64>) now, 0, (rate.average + rate.window_bytes) >> (bit<64>) windows };
            }
            rate.window_bytes = rate.window_bytes + (bit<64>) length;
            rates.write(istd.ingress_port, rate);
        }
        send_to_port(ostd, P4K_PORT_PASS_ON);
    }
}

P4K_INGRESS_ONLY(headers_t, metadata_t, Parse(), Monitor());
