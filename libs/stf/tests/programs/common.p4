// What the test programs share.
#include <p4k/ingress_only.p4>

header ethernet_t { bit<48> dst; bit<48> src; bit<16> type; }

#define PORT(number) ((PortId_t) (PortIdUint_t) (number))

#define INGRESS_PARSER(name) \
    parser name(packet_in pkt, out headers_t hdr, inout metadata_t meta, \
                in psa_ingress_parser_input_metadata_t istd, in empty_t resubmitted, in empty_t recirculated)
#define INGRESS(name) \
    control name(inout headers_t hdr, inout metadata_t meta, \
                 in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd)
#define INGRESS_DEPARSER(name) \
    control name(packet_out pkt, out empty_t cloned, out empty_t resubmitted, out empty_t bridged, \
                 inout headers_t hdr, in metadata_t meta, in psa_ingress_output_metadata_t istd)
