#include <p4k/ingress_only.p4>

header ethernet_t { bit<48> dst; bit<48> src; bit<16> type; }
header ipv4_t {
    bit<4> version; bit<4> ihl; bit<8> tos; bit<16> length; bit<16> id; bit<3> flags; bit<13> offset;
    bit<8> ttl; bit<8> protocol; bit<16> checksum; bit<32> src; bit<32> dst;
}
header ports_t { bit<16> src; bit<16> dst; }
header tcp_t { bit<96> fields; bit<16> checksum; }
header udp_t { bit<16> length; bit<16> checksum; }
struct headers_t { ethernet_t ethernet; ipv4_t ipv4; ports_t ports; tcp_t tcp; udp_t udp; }
struct endpoint_t { bit<32> ip; bit<16> port; }
struct flow_t { endpoint_t src; endpoint_t dst; bit<8> protocol; }

parser Parse(packet_in pkt, out headers_t hdr, inout empty_t meta,
             in psa_ingress_parser_input_metadata_t istd, in empty_t resubmit, in empty_t recirculate) {
    state start {
        pkt.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) { 0x0800: ipv4; default: accept; }
    }
    state ipv4 {
        pkt.extract(hdr.ipv4);
        transition select(hdr.ipv4.ihl, hdr.ipv4.offset, hdr.ipv4.protocol) { (5, 0, 6): tcp; (5, 0, 17): udp; default: accept; }
    }
    state tcp { pkt.extract(hdr.ports); pkt.extract(hdr.tcp); transition accept; }
    state udp { pkt.extract(hdr.ports); pkt.extract(hdr.udp); transition accept; }
}

// Gives a packet other addresses and ports, and patches its checksums as RFC 1624 says.
control Rewrite(inout headers_t hdr, in flow_t to) {
    InternetChecksum() sum;
    apply {
        sum.set_state(~hdr.ipv4.checksum);
        sum.subtract({ hdr.ipv4.src, hdr.ipv4.dst });
        sum.add({ to.src.ip, to.dst.ip });
        hdr.ipv4.checksum = sum.get();

        sum.set_state(hdr.tcp.isValid() ? ~hdr.tcp.checksum : ~hdr.udp.checksum);
        sum.subtract({ hdr.ipv4.src, hdr.ipv4.dst, hdr.ports });
        sum.add({ to.src, to.dst });
        if (hdr.tcp.isValid()) {
            hdr.tcp.checksum = sum.get();
        } else if (hdr.udp.checksum != 0) {
            // In UDP, zero means that there is no checksum.
            hdr.udp.checksum = sum.get() == 0 ? 0xffff : sum.get();
        }

        hdr.ipv4.src = to.src.ip;
        hdr.ipv4.dst = to.dst.ip;
        hdr.ports = { to.src.port, to.dst.port };
    }
}

control Balancer(inout headers_t hdr, inout empty_t meta,
                 in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    // What each direction of a flow becomes.
    Map<flow_t, flow_t>(size = 131072, idle_timeout_ms = 600000) translations;
    ActionSelector(PSA_HashAlgorithm_t.CRC32, 1024, 32) servers;
    flow_t to;

    action serve(bit<32> ip, bit<16> port) { to.dst = { ip, port }; }
    table services {
        key = {
            hdr.ipv4.dst: exact; hdr.ipv4.protocol: exact; hdr.ports.dst: exact;
            hdr.ipv4.src: selector; hdr.ports.src: selector;
        }
        actions = { serve; NoAction; }
        psa_implementation = servers;
    }

    apply {
        send_to_port(ostd, P4K_PORT_PASS_ON);
        if (!hdr.tcp.isValid() && !hdr.udp.isValid()) { return; }
        flow_t flow = { { hdr.ipv4.src, hdr.ports.src }, { hdr.ipv4.dst, hdr.ports.dst }, hdr.ipv4.protocol };
        if (!translations.lookup(flow, to)) {
            to = flow;
            services.apply();
            if (to == flow) { return; }
            flow_t reply = { to.dst, to.src, flow.protocol };
            if (!translations.insert(reply, { flow.dst, flow.src, flow.protocol }) || !translations.insert(flow, to)) {
                ingress_drop(ostd);
            }
        }
        Rewrite.apply(hdr, to);
    }
}

P4K_INGRESS_ONLY(headers_t, empty_t, Parse(), Balancer());
