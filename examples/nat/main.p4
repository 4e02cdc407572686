#include <p4k/ingress_only.p4>

header ethernet_t { bit<48> dst; bit<48> src; bit<16> type; }
header ipv4_t {
    bit<4> version; bit<4> ihl; bit<8> tos; bit<16> length; bit<16> id; bit<3> flags; bit<13> offset;
    bit<8> ttl; bit<8> protocol; bit<16> checksum; bit<32> src; bit<32> dst;
}
header ports_t { bit<16> src; bit<16> dst; }
header tcp_t { bit<96> fields; bit<16> checksum; }
header udp_t { bit<16> length; bit<16> checksum; }
header icmp_t { bit<8> type; bit<8> code; bit<16> checksum; bit<32> details; }
struct packet_t { ipv4_t ipv4; ports_t ports; tcp_t tcp; udp_t udp; }
// An ICMP error quotes the start of the packet that caused it.
struct headers_t { ethernet_t ethernet; packet_t packet; icmp_t icmp; packet_t quote; }

struct endpoint_t { bit<32> ip; bit<16> port; }
struct flow_t { endpoint_t src; endpoint_t dst; bit<8> protocol; }
struct translation_t { flow_t flow; bit<48> src_mac; bit<48> dst_mac; }
// What the fragments of one datagram share, and what becomes of them.
struct datagram_t { bool is_leaving; bit<32> src; bit<32> dst; bit<8> protocol; bit<16> id; }
struct fate_t { translation_t to; bit<16> id; }

const PortId_t INSIDE = (PortId_t) 1;
const PortId_t OUTSIDE = (PortId_t) 2;

parser Parse(packet_in pkt, out headers_t hdr, inout empty_t meta,
             in psa_ingress_parser_input_metadata_t istd, in empty_t resubmit, in empty_t recirculate) {
    state start {
        pkt.extract(hdr.ethernet);
        transition select(hdr.ethernet.type) { 0x0800: ipv4; default: accept; }
    }
    state ipv4 {
        pkt.extract(hdr.packet.ipv4);
        transition select(hdr.packet.ipv4.ihl, hdr.packet.ipv4.offset, hdr.packet.ipv4.protocol) {
            (5, 0, 6): tcp;
            (5, 0, 17): udp;
            (5, 0, 1): icmp;
            default: accept;
        }
    }
    state tcp { pkt.extract(hdr.packet.ports); pkt.extract(hdr.packet.tcp); transition accept; }
    state udp { pkt.extract(hdr.packet.ports); pkt.extract(hdr.packet.udp); transition accept; }

    state icmp {
        pkt.extract(hdr.icmp);
        // Destination unreachable, time exceeded and parameter problem.
        transition select(hdr.icmp.type) { 3: quote; 11: quote; 12: quote; default: accept; }
    }
    state quote {
        pkt.extract(hdr.quote.ipv4);
        transition select(hdr.quote.ipv4.ihl, hdr.quote.ipv4.offset, hdr.quote.ipv4.protocol) {
            (5, 0, 6): quoted_tcp;
            (5, 0, 17): quoted_udp;
            default: accept;
        }
    }
    state quoted_tcp {
        pkt.extract(hdr.quote.ports);
        // A router need quote only 8 bytes of TCP, and the checksum ends at 18.
        transition select(hdr.packet.ipv4.length >= 20 + 8 + 20 + 18) { true: quoted_checksum; false: accept; }
    }
    state quoted_checksum { pkt.extract(hdr.quote.tcp); transition accept; }
    state quoted_udp { pkt.extract(hdr.quote.ports); pkt.extract(hdr.quote.udp); transition accept; }
}

flow_t flow_of(in packet_t packet) {
    return { { packet.ipv4.src, packet.ports.src }, { packet.ipv4.dst, packet.ports.dst }, packet.ipv4.protocol };
}

flow_t reversed(in flow_t flow) {
    return { flow.dst, flow.src, flow.protocol };
}

datagram_t datagram_of(in ipv4_t ipv4, in bool is_leaving) {
    return { is_leaving, ipv4.src, ipv4.dst, ipv4.protocol, ipv4.id };
}

bit<16> transport_checksum(in packet_t packet) {
    if (packet.tcp.isValid()) { return packet.tcp.checksum; }
    return packet.udp.isValid() ? packet.udp.checksum : 0;
}

// Gives a packet other addresses, and other ports if it has any. It patches the checksums as RFC 1624 says.
control Rewrite(inout packet_t packet, in flow_t to) {
    InternetChecksum() sum;
    apply {
        if (packet.ports.isValid()) {
            sum.set_state(~transport_checksum(packet));
            sum.subtract({ packet.ipv4.src, packet.ipv4.dst, packet.ports });
            sum.add({ to.src, to.dst });
            if (packet.tcp.isValid()) {
                packet.tcp.checksum = sum.get();
            } else if (packet.udp.isValid() && packet.udp.checksum != 0) {
                // In UDP, zero means that there is no checksum.
                packet.udp.checksum = sum.get() == 0 ? 0xffff : sum.get();
            }
            packet.ports = { to.src.port, to.dst.port };
        }

        sum.set_state(~packet.ipv4.checksum);
        sum.subtract({ packet.ipv4.src, packet.ipv4.dst });
        sum.add({ to.src.ip, to.dst.ip });
        packet.ipv4.checksum = sum.get();
        packet.ipv4.src = to.src.ip;
        packet.ipv4.dst = to.dst.ip;
    }
}

// Rewrites the packet in an ICMP error, whose own checksum covers it.
control RewriteQuote(inout icmp_t icmp, inout packet_t quote, in flow_t to) {
    InternetChecksum() sum;
    apply {
        sum.set_state(~icmp.checksum);
        sum.subtract({ quote.ipv4, quote.ports, transport_checksum(quote) });
        Rewrite.apply(quote, to);
        sum.add({ quote.ipv4, quote.ports, transport_checksum(quote) });
        icmp.checksum = sum.get();
    }
}

// Gives a fragment another identification.
control Renumber(inout ipv4_t ipv4, in bit<16> id) {
    InternetChecksum() sum;
    apply {
        sum.set_state(~ipv4.checksum);
        sum.subtract(ipv4.id);
        sum.add(id);
        ipv4.checksum = sum.get();
        ipv4.id = id;
    }
}

// Each instance counts from zero, and wraps round.
control Sequence(out bit<16> number) {
    Register<bit<16>, bit<1>>(1) given;
    apply {
        @atomic {
            number = given.read(0);
            given.write(0, number + 1);
        }
    }
}

control Nat(inout headers_t hdr, inout empty_t meta,
            in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    Map<flow_t, translation_t>(size = 65536, idle_timeout_ms = 600000) outbound;
    Map<flow_t, translation_t>(size = 65536, idle_timeout_ms = 600000) inbound;
    // Only a datagram's first fragment has ports. It leaves its fate here for the others.
    Map<datagram_t, fate_t>(size = 65536, idle_timeout_ms = 10000) datagrams;
    Sequence() ports;
    Sequence() ids;
    translation_t to;

    action masquerade(bit<32> ip, bit<48> mac, bit<48> next_hop) {
        to.flow.src.ip = ip;
        to.src_mac = mac;
        to.dst_mac = next_hop;
    }
    table destinations {
        key = { hdr.packet.ipv4.dst: lpm; }
        actions = { masquerade; NoAction; }
    }

    apply {
        send_to_port(ostd, P4K_PORT_PASS_ON);
        if (!hdr.packet.ipv4.isValid()) { return; }

        bool is_leaving = istd.ingress_port != OUTSIDE;
        bool is_later_fragment = hdr.packet.ipv4.offset != 0;
        bool is_first_fragment = !is_later_fragment && hdr.packet.ipv4.flags[0:0] == 1;
        bool is_transport = hdr.packet.tcp.isValid() || hdr.packet.udp.isValid();
        // An error goes back to whoever sent the packet that it quotes, as a reply would.
        bool is_error = hdr.quote.ports.isValid() && hdr.quote.ipv4.src == hdr.packet.ipv4.dst;

        // An earlier datagram may have had the same identification.
        if (is_first_fragment) { datagrams.remove(datagram_of(hdr.packet.ipv4, is_leaving)); }

        bool is_known = false;
        flow_t flow;
        fate_t fate;
        if (is_later_fragment) {
            is_known = datagrams.lookup(datagram_of(hdr.packet.ipv4, is_leaving), fate);
            to = fate.to;
        } else if (is_transport || is_error) {
            if (is_error) { flow = reversed(flow_of(hdr.quote)); } else { flow = flow_of(hdr.packet); }
            if (is_leaving) { is_known = outbound.lookup(flow, to); } else { is_known = inbound.lookup(flow, to); }
        }

        if (!is_known) {
            if (!is_leaving) { return; }
            switch (destinations.apply().action_run) { NoAction: { return; } }
            if (!is_transport) {
                // The machine might forward these with their inside addresses.
                if (is_first_fragment || is_later_fragment || hdr.quote.ipv4.isValid()) { ingress_drop(ostd); }
                return;
            }

            // From 16384 to 32767, below the ports of the machine's own connections.
            bit<16> number;
            ports.apply(number);
            to.flow = { { to.flow.src.ip, 2w1 ++ number[13:0] }, flow.dst, flow.protocol };

            // If the port is taken, the sender's next try gets another.
            flow_t reply = reversed(to.flow);
            translation_t back = { reversed(flow), hdr.ethernet.dst, hdr.ethernet.src };
            if (inbound.contains(reply) || !inbound.insert(reply, back) || !outbound.insert(flow, to)) {
                ingress_drop(ostd);
                return;
            }
        }

        if (is_error) {
            RewriteQuote.apply(hdr.icmp, hdr.quote, reversed(to.flow));
            // A router outside keeps its own address.
            if (!is_leaving) { to.flow.src.ip = hdr.packet.ipv4.src; }
        }

        if (is_first_fragment) {
            fate = { to, hdr.packet.ipv4.id };
            // Two hosts may choose one identification, and behind one address their fragments would be mixed up.
            if (is_leaving) { ids.apply(fate.id); }
            if (!datagrams.insert(datagram_of(hdr.packet.ipv4, is_leaving), fate)) {
                ingress_drop(ostd);
                return;
            }
        }
        if (is_first_fragment || is_later_fragment) { Renumber.apply(hdr.packet.ipv4, fate.id); }

        hdr.ethernet = { to.dst_mac, to.src_mac, 0x0800 };
        Rewrite.apply(hdr.packet, to.flow);
        send_to_port(ostd, is_leaving ? OUTSIDE : INSIDE);
    }
}

P4K_INGRESS_ONLY(headers_t, empty_t, Parse(), Nat());
