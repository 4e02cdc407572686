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
struct translation_t { flow_t flow; bit<48> src_mac; bit<48> dst_mac; }

const PortId_t INSIDE = (PortId_t) 1;
const PortId_t OUTSIDE = (PortId_t) 2;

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

control Nat(inout headers_t hdr, inout empty_t meta,
            in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    Map<flow_t, translation_t>(size = 65536, idle_timeout_ms = 600000) outbound;
    Map<flow_t, translation_t>(size = 65536, idle_timeout_ms = 600000) inbound;
    Register<bit<14>, bit<1>>(1) ports_given;
    translation_t to;

    action masquerade(bit<32> ip, bit<48> mac, bit<48> next_hop) {
        bit<14> count;
        @atomic {
            count = ports_given.read(0);
            ports_given.write(0, count + 1);
        }
        // From 16384 to 32767, below the ports of the machine's own connections.
        to.flow.src = { ip, 2w1 ++ count };
        to.src_mac = mac;
        to.dst_mac = next_hop;
    }
    table destinations {
        key = { hdr.ipv4.dst: lpm; }
        actions = { masquerade; NoAction; }
    }

    apply {
        send_to_port(ostd, P4K_PORT_PASS_ON);
        if (!hdr.tcp.isValid() && !hdr.udp.isValid()) { return; }
        flow_t flow = { { hdr.ipv4.src, hdr.ports.src }, { hdr.ipv4.dst, hdr.ports.dst }, hdr.ipv4.protocol };
        if (istd.ingress_port == OUTSIDE) {
            if (!inbound.lookup(flow, to)) { return; }
            send_to_port(ostd, INSIDE);
        } else {
            if (!outbound.lookup(flow, to)) {
                to.flow = flow;
                destinations.apply();
                if (to.flow == flow) { return; }
                flow_t reply = { to.flow.dst, to.flow.src, flow.protocol };
                translation_t back = { { flow.dst, flow.src, flow.protocol }, hdr.ethernet.dst, hdr.ethernet.src };
                // If the port is taken, the sender's next try gets another.
                if (inbound.contains(reply) || !inbound.insert(reply, back) || !outbound.insert(flow, to)) {
                    ingress_drop(ostd);
                    return;
                }
            }
            send_to_port(ostd, OUTSIDE);
        }
        hdr.ethernet = { to.dst_mac, to.src_mac, 0x0800 };
        Rewrite.apply(hdr, to.flow);
    }
}

P4K_INGRESS_ONLY(headers_t, empty_t, Parse(), Nat());
