control Emit(packet_out packet, out empty_t clone, out empty_t resubmit, out empty_t normal,
             inout headers_t hdr, in empty_t meta, in psa_ingress_output_metadata_t istd) {
    apply { packet.emit(hdr); }
}

parser NoParse(packet_in packet, out empty_t hdr, inout empty_t meta, in psa_egress_parser_input_metadata_t istd,
               in empty_t normal, in empty_t clone_i2e, in empty_t clone_e2e) {
    state start { transition accept; }
}

control NoEgress(inout empty_t hdr, inout empty_t meta,
                 in psa_egress_input_metadata_t istd, inout psa_egress_output_metadata_t ostd) {
    apply {}
}

control NoEmit(packet_out packet, out empty_t clone, out empty_t recirculate, inout empty_t hdr, in empty_t meta,
               in psa_egress_output_metadata_t istd, in psa_egress_deparser_input_metadata_t edstd) {
    apply {}
}

PSA_Switch(IngressPipeline(Parse(), Main(), Emit()), PacketReplicationEngine(),
           EgressPipeline(NoParse(), NoEgress(), NoEmit()), BufferingQueueingEngine()) main;
