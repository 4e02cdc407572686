// Port 1 is an access port, and port 2 is a trunk that carries its frames with a tag.
#include <p4k/ingress_only.p4>

header addresses_t { bit<48> dst; bit<48> src; }
header tag_t { bit<16> type; bit<4> priority; bit<12> id; }
struct headers_t { addresses_t addresses; tag_t tag; }

const PortId_t ACCESS = (PortId_t) 1;
const PortId_t TRUNK = (PortId_t) 2;
const bit<12> VLAN = 42;

parser Parse(packet_in pkt, out headers_t hdr, inout empty_t meta,
             in psa_ingress_parser_input_metadata_t istd, in empty_t resubmit, in empty_t recirculate) {
    state start {
        pkt.extract(hdr.addresses);
        transition select(pkt.lookahead<bit<16>>()) { 0x8100: tag; default: accept; }
    }
    state tag { pkt.extract(hdr.tag); transition accept; }
}

control Main(inout headers_t hdr, inout empty_t meta,
             in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    apply {
        if (istd.ingress_port == ACCESS && !hdr.tag.isValid()) {
            hdr.tag = { 0x8100, 0, VLAN };
            send_to_port(ostd, TRUNK);
        } else if (istd.ingress_port == TRUNK && hdr.tag.isValid() && hdr.tag.id == VLAN) {
            hdr.tag.setInvalid();
            send_to_port(ostd, ACCESS);
        }
    }
}

P4K_INGRESS_ONLY(headers_t, empty_t, Parse(), Main());
