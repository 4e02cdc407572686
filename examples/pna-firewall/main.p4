#include <core.p4>
#include <pna.p4>
#include <p4k/net.p4>

struct connection_t { bit<1> pod_began; }

const ExpireTimeProfileId_t TEN_SECONDS = (ExpireTimeProfileId_t) 1;
const ExpireTimeProfileId_t FIVE_MINUTES = (ExpireTimeProfileId_t) 5;

parser Parse(packet_in pkt, out net_headers_t hdr, inout net_packet_t packet,
             in pna_main_parser_input_metadata_t istd) {
    state start { NetParser.apply(pkt, hdr, packet); transition accept; }
}

control Pre(in net_headers_t hdr, inout net_packet_t packet,
            in pna_pre_input_metadata_t istd, inout pna_pre_output_metadata_t ostd) {
    apply {}
}

control Firewall(inout net_headers_t hdr, inout net_packet_t packet,
                 in pna_main_input_metadata_t istd, inout pna_main_output_metadata_t ostd) {
    NetFragments(4096) fragments;
    net_flow_t flow;

    // A pod is a port, so what it sends comes from the network.
    bit<1> from_pod = SelectByDirection(istd.direction, 1w1, 1w0);
    bool may_open = from_pod == 1;

    action let_in() { may_open = true; }
    table open_ports {
        key = {
            flow.protocol: exact @name("hdr.ipv4.protocol");
            flow.dst.port: exact @name("hdr.ports.dst");
        }
        actions = { let_in; NoAction; }
    }

    action known(bit<1> pod_began) {
        if (pod_began != from_pod) { set_entry_expire_time(FIVE_MINUTES); }
    }
    action unknown() {
        if (!may_open || !add_entry("known", (connection_t) { from_pod }, TEN_SECONDS)) { drop_packet(); }
    }
    table connections {
        key = {
            SelectByDirection(istd.direction, flow.src.ip, flow.dst.ip): exact @name("pod_ip");
            SelectByDirection(istd.direction, flow.src.port, flow.dst.port): exact @name("pod_port");
            SelectByDirection(istd.direction, flow.dst.ip, flow.src.ip): exact @name("peer_ip");
            SelectByDirection(istd.direction, flow.dst.port, flow.src.port): exact @name("peer_port");
            flow.protocol: exact @name("hdr.ipv4.protocol");
            flow.is_ipv6: exact @name("is_ipv6");
        }
        actions = { @tableonly known; @defaultonly unknown; }
        const default_action = unknown();
        add_on_miss = true;
        pna_idle_timeout = PNA_IdleTimeout_t.AUTO_DELETE;
        size = 65536;
    }

    apply {
        fragments.apply(packet, istd.input_port);
        flow = packet.flow;

        // A frame is dropped unless it is sent somewhere.
        if (packet.kind != NetKind.IP && packet.kind != NetKind.NEIGHBOUR) { return; }
        if (packet.kind == NetKind.NEIGHBOUR || flow.protocol == (flow.is_ipv6 ? PROTOCOL_ICMPV6 : PROTOCOL_ICMP)) {
            send_to_port(P4K_PORT_PASS_ON);
        } else if (flow.protocol == PROTOCOL_TCP || flow.protocol == PROTOCOL_UDP) {
            send_to_port(P4K_PORT_PASS_ON);
            open_ports.apply();
            connections.apply();
        }
    }
}

control Deparse(packet_out pkt, in net_headers_t hdr, in net_packet_t packet, in pna_main_output_metadata_t ostd) {
    apply { pkt.emit(hdr); }
}

PNA_NIC(Parse(), Pre(), Firewall(), Deparse()) main;
