#include <p4k/net.p4>

struct translation_t { net_flow_t flow; bit<48> src_mac; bit<48> dst_mac; }
// What becomes of the fragments of one datagram.
struct fate_t { translation_t to; bit<16> id; }

const PortId_t INSIDE = (PortId_t) 1;
const PortId_t OUTSIDE = (PortId_t) 2;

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

control Nat(inout net_headers_t hdr, inout net_packet_t packet,
            in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    Map<net_flow_t, translation_t>(size = 65536, idle_timeout_ms = 600000) outbound;
    Map<net_flow_t, translation_t>(size = 65536, idle_timeout_ms = 600000) inbound;
    // Only a datagram's first fragment has ports. It leaves its fate here for the others.
    Map<net_datagram_t, fate_t>(size = 65536, idle_timeout_ms = 10000) datagrams;
    Sequence() ports;
    Sequence() ids;
    translation_t to;

    action masquerade(bit<32> ip, bit<48> mac, bit<48> next_hop) {
        to.flow.src.ip = (bit<128>) ip;
        to.src_mac = mac;
        to.dst_mac = next_hop;
    }
    table destinations {
        key = { hdr.ipv4.dst: lpm; }
        actions = { masquerade; NoAction; }
    }

    apply {
        send_to_port(ostd, P4K_PORT_PASS_ON);
        if (!hdr.ipv4.isValid() || hdr.vlans[0].isValid()) { return; }

        bool is_leaving = istd.ingress_port != OUTSIDE;
        bool is_first_fragment = packet.is_fragment && hdr.ipv4.offset == 0;
        // Options may hold addresses too.
        bool is_transport = (hdr.tcp.isValid() || hdr.udp.isValid()) && !hdr.ipv4_options.isValid();
        net_datagram_t datagram = net_datagram_of(packet, istd.ingress_port);

        // An earlier datagram may have had the same identification.
        if (is_first_fragment) { datagrams.remove(datagram); }

        bool is_known = false;
        fate_t fate;
        if (packet.kind == NetKind.LATER_FRAGMENT) {
            is_known = datagrams.lookup(datagram, fate);
            to = fate.to;
        } else if (is_transport || packet.is_error) {
            net_flow_t flow = net_flow_of(packet);
            if (is_leaving) { is_known = outbound.lookup(flow, to); } else { is_known = inbound.lookup(flow, to); }
        }

        if (!is_known) {
            if (!is_leaving) { return; }
            to.flow = packet.flow;
            switch (destinations.apply().action_run) { NoAction: { return; } }
            if (!is_transport) {
                // The machine might forward these with their inside addresses.
                if (packet.is_fragment || hdr.quote.ipv4.isValid()) { ingress_drop(ostd); }
                return;
            }

            // From 16384 to 32767, below the ports of the machine's own connections.
            bit<16> number;
            ports.apply(number);
            to.flow.src.port = 2w1 ++ number[13:0];

            // If the port is taken, the sender's next try gets another.
            net_flow_t reply = net_reversed(to.flow);
            translation_t back = { net_reversed(packet.flow), hdr.ethernet.dst, hdr.ethernet.src };
            if (inbound.contains(reply) || !inbound.insert(reply, back) || !outbound.insert(packet.flow, to)) {
                ingress_drop(ostd);
                return;
            }
        }

        if (is_first_fragment) {
            fate = { to, hdr.ipv4.id };
            // Two hosts may choose one identification, and behind one address their fragments would be mixed up.
            if (is_leaving) { ids.apply(fate.id); }
            if (!datagrams.insert(datagram, fate)) {
                ingress_drop(ostd);
                return;
            }
        }
        if (packet.is_fragment) {
            hdr.ipv4.checksum = net_patched(hdr.ipv4.checksum, hdr.ipv4.id, fate.id);
            hdr.ipv4.id = fate.id;
        }

        hdr.ethernet = { to.dst_mac, to.src_mac, ETHERTYPE_IPV4 };
        net_rewrite(hdr, packet, to.flow);
        send_to_port(ostd, is_leaving ? OUTSIDE : INSIDE);
    }
}

NET_MAIN(Nat());
