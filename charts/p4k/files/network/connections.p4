// Remembers how each connection is translated.
//
// A connection has an entry for each direction. For a client C, a Service S and its endpoint E:
//
//     C -> S   becomes   C -> E
//     E -> C   becomes   S -> C     is_reply
//
// Each direction writes only its own entry, except to move both to the other map, so two CPUs lose no update.

// Masquerading takes 16,384 ports from here on, which is below those of NodePorts and of the node's own sockets.
const bit<16> FIRST_MASQUERADE_PORT = 12288;
const bit<16> PORT_ATTEMPTS = 6;

struct connection_t {
    net_flow_t to;
    bool is_reply;
    // Whether a packet has gone this way, and whether a FIN or an RST has.
    bool is_seen;
    bool is_closed;
}

// TCP between its handshake and its end, and everything else.
Map<net_flow_t, connection_t>(size = 2 * MAX_CONNECTIONS, idle_timeout_ms = 86_400_000) established;
Map<net_flow_t, connection_t>(size = 2 * MAX_CONNECTIONS, idle_timeout_ms = 120_000) transient;

bool look_up(in net_flow_t flow, out connection_t connection, out bool is_established) {
    is_established = flow.protocol == PROTOCOL_TCP && established.lookup(flow, connection);
    return is_established || transient.lookup(flow, connection);
}

// Finds the packet's connection, or the one that an ICMP error is about, and follows TCP's state.
control FindConnection(in net_headers_t hdr, in net_packet_t packet, out connection_t connection, out bool is_known) {
    apply {
        net_flow_t flow = net_flow_of(packet);
        bool is_established;
        is_known = look_up(flow, connection, is_established);
        if (!is_known || packet.is_error || net_is_syn(hdr)) { return; }

        bit<8> flags = hdr.tcp.isValid() ? hdr.tcp.flags & (TCP_SYN | TCP_FIN | TCP_RST) : 0;
        if (is_established && flags == 0 && !connection.is_closed) { return; }

        // The lookup also keeps the other direction's entry from ageing while all packets go this way.
        net_flow_t back = net_reversed(connection.to);
        connection_t other;
        bool is_other_established;
        bool has_other = look_up(back, other, is_other_established) && other.to == net_reversed(flow);
        if (!hdr.tcp.isValid() || !has_other) { return; }

        bool is_reset = flags & TCP_RST != 0;
        bool is_changed = !connection.is_seen || (!connection.is_closed && flags & (TCP_FIN | TCP_RST) != 0);
        connection.is_seen = true;
        connection.is_closed = connection.is_closed || flags & (TCP_FIN | TCP_RST) != 0;

        bool has_ended = is_reset || (connection.is_closed && other.is_closed);
        bool is_past_handshake = flags == 0 && !connection.is_reply && other.is_seen;
        if (has_ended && (is_established || !other.is_closed)) {
            // An entry leaves `established` only once it is in `transient`, since another CPU may be looking.
            other.is_closed = true;
            transient.insert(flow, connection);
            transient.insert(back, other);
            established.remove(flow);
            established.remove(back);
        } else if (!is_established && is_past_handshake && !connection.is_closed && !other.is_closed) {
            // If there is no room, the connection goes on in `transient`.
            if (established.insert(back, other) && !established.insert(flow, connection)) { established.remove(back); }
        } else if (is_changed) {
            if (is_established) { established.insert(flow, connection); } else { transient.insert(flow, connection); }
        }
    }
}

enum Opening { OPENED, NO_PORT, TABLE_FULL }

// Opens the connection that translates `flow` to `to`. It changes the source port of `to` if that is masqueraded,
// or if the replies could not be told from another connection's. `earlier` is the flow's entry if it `is_known`.
control OpenConnection(in net_flow_t flow, in bool is_known, in connection_t earlier, inout net_flow_t to,
                       out Opening outcome) {
    Hash<bit<16>>(PSA_HashAlgorithm_t.CRC16) hash;

    apply {
        bool has_ports = flow.protocol == PROTOCOL_TCP || flow.protocol == PROTOCOL_UDP;
        bool is_echo = flow.echo.is_request || flow.echo.is_reply;

        // The first attempt is with the port that the flow had before, or with its own.
        bool is_same = is_known && earlier.to.dst == to.dst && earlier.to.src.ip == to.src.ip;
        if (is_same) { to = earlier.to; }
        bool may_keep_port = is_same || to.src.ip == flow.src.ip;

        bit<16> first = 0;
        bool is_free = false;
        bool is_own = false;
        for (bit<16> attempt = 0; attempt < PORT_ATTEMPTS; attempt = attempt + 1) {
            if (!is_free && (attempt > 0 || may_keep_port)) {
                if (attempt == 1) { first = hash.get_hash({ flow.src.ip[31:0], flow.src.port, flow.echo.id }); }
                if (attempt > 0) {
                    bit<16> port = FIRST_MASQUERADE_PORT + ((first + attempt * 2731) & 0x3fff);
                    if (has_ports) { to.src.port = port; }
                    if (is_echo) { to.echo.id = port; }
                }

                connection_t other;
                bool is_established;
                bool is_taken = look_up(net_reversed(to), other, is_established);
                is_own = is_taken && other.to == net_reversed(flow);
                is_free = !is_taken || is_own || (other.is_closed && !is_established);
            }
        }

        outcome = is_free ? Opening.OPENED : Opening.NO_PORT;
        if (!is_free || (is_own && is_same && flow.protocol != PROTOCOL_TCP)) { return; }

        // The reply's entry comes first, so that no request leaves before its reply can be translated.
        bool is_stored = transient.insert(net_reversed(to), { net_reversed(flow), true, false, false });
        if (!is_stored || !transient.insert(flow, { to, false, true, false })) {
            transient.remove(net_reversed(to));
            outcome = Opening.TABLE_FULL;
        } else if (flow.protocol == PROTOCOL_TCP) {
            // The client has forgotten the connection that had these ports. A FIN that crossed a reset on another
            // CPU may have left only the reply's entry.
            if (is_own) { established.remove(net_reversed(to)); }
            if (is_known && established.contains(flow)) {
                established.remove(net_reversed(earlier.to));
                established.remove(flow);
            }
        }
    }
}
