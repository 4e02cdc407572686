// The pod network: pod to pod, Services, masquerading and NetworkPolicy, for IPv4 and IPv6.
//
// The program delivers to this node's pods itself. It gives every other packet to the node's stack, which has the
// routes and the neighbours. The first packet of a connection decides how all of it is translated:
//
//     client -> Service          find no connection, choose an endpoint, check policy, open the connection
//     client -> endpoint         rewrite, and deliver
//     endpoint -> client         find the connection, rewrite the source back to the Service, and deliver
//
// objects.yaml fills the tables. An IPv4 address is the low 32 bits of a 128-bit one, beside `is_ipv6`.
#include <p4k/net.p4>
#include "places.p4"
#include "connections.p4"
#include "services.p4"
#include "policy.p4"

// p4k_net, whose peer is the node's p4k_host, and lo.
const bit<32> NODE_PORT = 1;
const bit<32> LOOPBACK_PORT = 2;
// What pods and p4k_host take for their router.
const bit<48> GATEWAY_MAC = 0x02_70_34_6b_00_01;

enum Origin {
    // A pod sends the packet.
    POD,
    // Another pipeline sends it to a pod.
    PIPELINE,
    // The node routes it to one of its pods.
    NODE_TO_POD,
    // The node sends it on an uplink or on lo.
    NODE,
    // It arrives on an uplink.
    OUTSIDE
}

// The cells of the counter `refused`.
enum bit<8> Refusal {
    NOT_IP = 0, FORGED = 1, NO_POD = 2, POLICY = 3, SOURCE_RANGE = 4, NO_PORT = 5, TABLE_FULL = 6, SCTP_SERVICE = 7
}

control Network(inout net_headers_t hdr, inout net_packet_t packet,
                in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    Counter<bit<64>, bit<8>>(8, PSA_CounterType_t.PACKETS) refused;
    NetFragments(MAX_DATAGRAMS) fragments;
    Places() places;
    FindConnection() find_connection;
    OpenConnection() open_connection;
    Services() services;
    Policy() policy;

    bit<32> port = net_port_number(istd.ingress_port);
    bool is_sent = net_is_from_node(istd.ingress_port);
    Origin origin = is_sent ? Origin.PIPELINE : Origin.POD;
    bit<128> gateway;

    action uplink() { origin = is_sent ? Origin.NODE : Origin.OUTSIDE; }
    table uplinks { key = { port: exact; } actions = { uplink; NoAction; } size = 256; }

    // The address that each pod may send from.
    table senders {
        key = { port: exact; packet.flow.is_ipv6: exact; packet.flow.src.ip: exact; }
        actions = { NoAction; }
        size = 8192;
    }

    action set_gateway(bit<128> ip) { gateway = ip; }
    table gateways { key = { packet.flow.is_ipv6: exact; } actions = { set_gateway; NoAction; } size = 2; }

    action refuse(Refusal why) {
        refused.count(why);
        ingress_drop(ostd);
        exit;
    }

    apply {
        send_to_port(ostd, P4K_PORT_PASS_ON);

        // What lo receives was seen when it was sent.
        if (port == LOOPBACK_PORT && !is_sent) { return; }
        if (port == LOOPBACK_PORT) {
            origin = Origin.NODE;
        } else if (port == NODE_PORT) {
            origin = Origin.NODE_TO_POD;
        } else {
            uplinks.apply();
        }

        // On the node's own interfaces, whatever does not concern pods or Services is left alone.
        bool is_on_host = origin == Origin.NODE || origin == Origin.OUTSIDE;
        if (is_on_host && is_loopback(packet.flow)) { return; }

        fragments.apply(packet, istd.ingress_port);
        if (packet.kind != NetKind.IP || hdr.vlans[0].isValid() || hdr.ethernet.dst[40:40] == 1) {
            if (is_on_host) { return; }
            refuse(Refusal.NOT_IP);
        }

        // A pod may report errors only about what was sent to it.
        if (origin == Origin.POD) {
            bool is_own_error = !packet.is_error || packet.quoted.dst.ip == packet.flow.src.ip;
            if (!senders.apply().hit || !is_own_error) { refuse(Refusal.FORGED); }
        }

        net_flow_t flow = net_flow_of(packet);
        connection_t connection;
        bool is_known;
        find_connection.apply(hdr, packet, connection, is_known);
        if (!is_known && packet.is_error) {
            if (is_on_host) { return; }
            refuse(Refusal.FORGED);
        }

        // What was too long for its pod comes back from the node in fragments, and has been translated already.
        bool is_returning = origin == Origin.NODE_TO_POD && !is_known && transient.contains(net_reversed(flow));

        // Only TCP says when a connection starts. For other protocols each request is decided anew, so that it
        // follows a change of policy or leaves an endpoint that has gone.
        bool is_request = flow.protocol == PROTOCOL_TCP ? net_is_syn(hdr) : !connection.is_reply && !packet.is_error;
        bool is_opening = is_known ? is_request && origin != Origin.PIPELINE : !is_returning;
        net_flow_t to = is_known && !is_opening ? connection.to : flow;

        if (is_opening && origin != Origin.PIPELINE) {
            gateways.apply();

            bool is_in_range;
            bool keeps_endpoint = is_known && flow.protocol != PROTOCOL_TCP;
            services.apply(flow, origin == Origin.OUTSIDE, keeps_endpoint, connection.to.dst, gateway,
                           (bit<64>) (TimestampUint_t) istd.ingress_timestamp, to.dst, is_in_range);
            if (!is_in_range) { refuse(Refusal.SOURCE_RANGE); }
            // Its CRC cannot be patched for another port.
            if (flow.protocol == PROTOCOL_SCTP && to != flow) { refuse(Refusal.SCTP_SERVICE); }
        }

        place_t destination;
        places.apply(flow.is_ipv6, to.dst.ip, destination);
        if (is_on_host && to == flow && destination.kind != Place.LOCAL_POD && is_opening) { return; }

        bool is_misdirected = origin == Origin.PIPELINE && (bit<32>) (PortIdUint_t) destination.port != port;
        if (destination.kind == Place.NO_POD || is_misdirected) { refuse(Refusal.NO_POD); }

        if (is_opening) {
            // Another pipeline can write any source, so that earns nothing that a stranger would not get.
            place_t source;
            bit<128> source_ip = origin == Origin.PIPELINE ? 0 : flow.src.ip;
            places.apply(flow.is_ipv6, source_ip, source);

            bool is_from_here = source.kind == Place.LOCAL_POD || source.kind == Place.THIS_NODE;
            if (origin == Origin.OUTSIDE && is_from_here) { refuse(Refusal.FORGED); }

            // Kubernetes lets a pod always be reached from its own node, and from itself.
            bool is_hairpin = source_ip == to.dst.ip;
            bool is_allowed = true;
            if (origin == Origin.POD && !is_hairpin) {
                policy.apply(source.identity, true, to.dst.ip, to, is_allowed, ostd);
            }
            if (is_allowed && destination.kind == Place.LOCAL_POD && source.kind != Place.THIS_NODE && !is_hairpin) {
                policy.apply(destination.identity, false, source_ip, to, is_allowed, ostd);
            }
            if (!is_allowed) { refuse(Refusal.POLICY); }

            // The reply must come back through this node, which an address that it cannot route to would prevent.
            if (destination.kind == Place.LOCAL_POD) {
                if (is_hairpin) { to.src.ip = gateway; }
            } else if (destination.kind == Place.REMOTE_POD) {
                if (source.kind != Place.LOCAL_POD) { to.src.ip = gateway; }
            } else if (destination.source != 0) {
                to.src.ip = destination.source;
            }

#ifdef VXLAN_PORT
            // The tunnel trusts what comes from a node's address.
            bool is_for_tunnel = flow.protocol == PROTOCOL_UDP && to.dst.port == VXLAN_PORT;
            if (is_for_tunnel && destination.kind == Place.OTHER_NODE) { refuse(Refusal.FORGED); }
#endif

            Opening opening;
            open_connection.apply(flow, is_known, connection, to, opening);
            if (opening == Opening.NO_PORT) { refuse(Refusal.NO_PORT); }
            if (opening == Opening.TABLE_FULL) { refuse(Refusal.TABLE_FULL); }
        }

        bool is_translated = to != flow;
        if (is_translated) { net_rewrite(hdr, packet, to); }

        // A frame for another MAC address has been given its way by a pipeline, and is checked again where it arrives.
        bool has_own_way = origin == Origin.POD && hdr.ethernet.dst != GATEWAY_MAC;
        if (!is_translated && (has_own_way || origin == Origin.PIPELINE)) { return; }

        // Only lo carries more than a pod's link does. The node then fragments the packet, which DF must allow,
        // since a sender learns no path MTU for one of its own addresses.
        bit<32> length = hdr.ipv4.isValid() ? (bit<32>) hdr.ipv4.length : (bit<32>) hdr.ipv6.length + 40;
        bool is_too_long = port == LOOPBACK_PORT && length > p4k_port_mtu(destination.port);
        bool is_for_pod = destination.kind == Place.LOCAL_POD || destination.kind == Place.REMOTE_POD;
        if (port == LOOPBACK_PORT && is_for_pod && hdr.udp.isValid() && hdr.ipv4.isValid() && hdr.ipv4.dont_fragment == 1) {
            hdr.ipv4.checksum = net_patched(hdr.ipv4.checksum, 16w0x4000, 16w0);
            hdr.ipv4.dont_fragment = 0;
        }

        if (destination.kind == Place.LOCAL_POD && !is_too_long) {
            hdr.ethernet.src = GATEWAY_MAC;
            hdr.ethernet.dst = destination.mac;
            send_to_port(ostd, destination.port);
        } else if (is_translated || origin == Origin.POD) {
            hdr.ethernet.dst = GATEWAY_MAC;
            send_to_port(ostd, (PortId_t) NODE_PORT);
        } else if (origin == Origin.NODE_TO_POD) {
            refuse(Refusal.NO_POD);
        }
    }
}

NET_MAIN(Network());
