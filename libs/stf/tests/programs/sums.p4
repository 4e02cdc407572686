// A checksum over more data than the BPF stack holds, as one field and as many.
#include "common.p4"

#define FOUR(n) bit<64> n##a; bit<64> n##b; bit<64> n##c; bit<64> n##d;
#define SIXTEEN(n) FOUR(n##a) FOUR(n##b) FOUR(n##c) FOUR(n##d)
header sums_t { bit<96> addresses; bit<16> type; bit<16> of_one; bit<16> of_many; }
header one_t { bit<4096> all; }
header many_t { SIXTEEN(a) SIXTEEN(b) SIXTEEN(c) SIXTEEN(d) }
struct headers_t { sums_t sums; one_t one; many_t many; }
struct metadata_t {}

INGRESS_PARSER(Parse) {
    state start { pkt.extract(hdr.sums); pkt.extract(hdr.one); pkt.extract(hdr.many); transition accept; }
}

INGRESS(Sum) {
    InternetChecksum() sum;
    apply {
        send_to_port(ostd, PORT(2));
        sum.add(hdr.one.all);
        hdr.sums.of_one = sum.get();
        sum.clear();
        sum.add(hdr.many);
        hdr.sums.of_many = sum.get();
    }
}

P4K_INGRESS_ONLY(headers_t, metadata_t, Parse(), Sum());
