// A switch that a controller teaches, with one of each extern for the tests to read and write.
#include <p4k/ingress_only.p4>

@controller_header("packet_in")
header packet_in_t { PortId_t ingress_port; }
@controller_header("packet_out")
header packet_out_t { PortId_t egress_port; bit<7> padding; bit<9> group; }
header ethernet_t { bit<48> dst; bit<48> src; bit<16> type; }
header ipv4_t { bit<64> before; bit<8> ttl; bit<8> protocol; bit<16> checksum; bit<32> src; bit<32> dst; }
struct headers_t { packet_in_t packet_in; packet_out_t packet_out; ethernet_t ethernet; ipv4_t ipv4; }
struct station_t { bit<48> mac; PortId_t port; }
struct metadata_t { bool is_new; station_t station; }
struct sighting_t { bit<16> type; int<8> balance; }

parser Parse(packet_in pkt, out headers_t hdr, inout metadata_t meta,
             in psa_ingress_parser_input_metadata_t istd, in empty_t resubmit, in empty_t recirculate) {
    value_set<bit<16>>(4) ip_types;

    state start { transition select(istd.ingress_port) { PSA_PORT_CPU: from_controller; default: ethernet; } }
    state from_controller { pkt.extract(hdr.packet_out); transition accept; }
    state ethernet {
        pkt.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) { 0x0800: ipv4; ip_types: ipv4; default: accept; }
    }
    state ipv4 { pkt.extract(hdr.ipv4); transition accept; }
}

control Lab(inout headers_t hdr, inout metadata_t meta,
            in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    Counter<bit<64>, PortId_t>(8, PSA_CounterType_t.PACKETS_AND_BYTES) arrivals;
    DirectCounter<bit<64>>(PSA_CounterType_t.PACKETS) hits;
    Meter<PortId_t>(8, PSA_MeterType_t.PACKETS) limits;
    DirectMeter(PSA_MeterType_t.BYTES) allowances;
    Register<sighting_t, PortId_t>(8) sightings;
    ActionSelector(PSA_HashAlgorithm_t.CRC32, 16, 16) hops;

    action learn() {
        meta.is_new = true;
        meta.station = { hdr.ethernet.src, istd.ingress_port };
    }
    table sources {
        key = { hdr.ethernet.src: exact; }
        actions = { NoAction; @defaultonly learn; }
        const default_action = learn();
        psa_idle_timeout = PSA_IdleTimeout_t.NOTIFY_CONTROL;
    }

    action forward(PortId_t port) { hits.count(); send_to_port(ostd, port); }
    action punt() {
        hdr.packet_in = { istd.ingress_port };
        send_to_port(ostd, PSA_PORT_CPU);
    }
    table destinations {
        key = { hdr.ethernet.dst: exact; }
        actions = { forward; punt; }
        default_action = punt();
        psa_direct_counter = hits;
        size = 4;
    }

    action route(PortId_t port) { hdr.ipv4.ttl = hdr.ipv4.ttl - 1; send_to_port(ostd, port); }
    table routes {
        key = { hdr.ipv4.dst: lpm; hdr.ipv4.src: selector; }
        actions = { route; NoAction; }
        psa_implementation = hops;
    }

    action deny() { ingress_drop(ostd); p4k_log("denied {}", { hdr.ipv4.protocol }); }
    action police() { if (allowances.execute() == PSA_MeterColor_t.RED) { ingress_drop(ostd); } }
    table acl {
        key = { hdr.ipv4.dst: ternary; hdr.ipv4.protocol: optional; hdr.ipv4.ttl: range; }
        actions = { deny; police; NoAction; }
        psa_direct_meter = allowances;
    }

    apply {
        if (hdr.packet_out.isValid()) {
            send_to_port(ostd, hdr.packet_out.egress_port);
            if (hdr.packet_out.group != 0) { multicast(ostd, (MulticastGroup_t) (bit<32>) hdr.packet_out.group); }
            hdr.packet_out.setInvalid();
            return;
        }
        arrivals.count(istd.ingress_port);
        sightings.write(istd.ingress_port, { hdr.ethernet.type, sightings.read(istd.ingress_port).balance - 1 });
        if (limits.execute(istd.ingress_port) == PSA_MeterColor_t.RED) { return; }
        sources.apply();
        destinations.apply();
        if (hdr.ipv4.isValid()) {
            routes.apply();
            acl.apply();
        }
    }
}

control Emit(packet_out pkt, out empty_t clone, out empty_t resubmit, out empty_t normal, inout headers_t hdr,
             in metadata_t meta, in psa_ingress_output_metadata_t istd) {
    Digest<station_t>() stations;

    apply {
        if (meta.is_new) { stations.pack(meta.station); }
        pkt.emit(hdr);
    }
}

P4K_NO_EGRESS(Parse(), Lab(), Emit());
