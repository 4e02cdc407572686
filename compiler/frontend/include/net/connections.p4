// Connection tracking. Part of <p4k/net.p4>.

enum NetTrack {
    // Only look the connection up.
    FIND,
    // Also open it with the given mark, if it is unknown.
    OPEN,
    // Also give it that mark if it is known.
    MARK
}

// ORIGINAL is the direction of the packet that opened the connection.
enum NetDirection { UNKNOWN, ORIGINAL, REPLY }

// The flow goes from the lower endpoint to the higher, so that one lookup serves both directions.
struct net_connection_key_t { net_flow_t flow; bit<32> zone; }
struct net_connection_t { bit<64> mark; bool is_opened_by_higher; bool is_answered; bool is_closing; }

// Finds the connection of a packet, or the one that an ICMP error is about. An error opens and changes none.
// Each zone has its own connections. `mark` is the caller's to use, and comes back as the connection's.
// `direction` is UNKNOWN if there is no connection, or no room to open it.
control NetConnections(in net_headers_t hdr, in net_packet_t packet, in bit<32> zone, in NetTrack track,
                       inout bit<64> mark, out NetDirection direction)(bit<32> size) {
    // TCP between its handshake and its first FIN or RST. kube-proxy has the node keep that for a day too.
    Map<net_connection_key_t, net_connection_t>(size = size, idle_timeout_ms = 86_400_000) established;
    Map<net_connection_key_t, net_connection_t>(size = size, idle_timeout_ms = 120_000) transient;

    apply {
        direction = NetDirection.UNKNOWN;
        if (packet.kind != NetKind.IP) { return; }

        net_connection_key_t key = { net_flow_of(packet), zone };
        bool is_from_higher = key.flow.src.ip ++ key.flow.src.port > key.flow.dst.ip ++ key.flow.dst.port;
        if (is_from_higher) { key.flow = net_reversed(key.flow); }

        net_connection_t found;
        bool was_established = established.lookup(key, found);
        bool is_known = was_established || transient.lookup(key, found);

        // A handshake on the ports of a closed connection is that of a new one.
        bit<8> flags = hdr.tcp.isValid() ? hdr.tcp.flags & (TCP_SYN | TCP_FIN | TCP_RST) : 0;
        if (found.is_closing && flags & TCP_SYN != 0) {
            transient.remove(key);
            is_known = false;
        }
        if (!is_known && (track == NetTrack.FIND || packet.is_error)) { return; }

        net_connection_t next = found;
        if (!is_known) { next = { mark, is_from_higher, false, false }; }
        bool is_reply = is_from_higher != next.is_opened_by_higher;
        if (!packet.is_error) {
            if (track == NetTrack.MARK) { next.mark = mark; }
            next.is_answered = next.is_answered || is_reply;
            next.is_closing = next.is_closing || flags & (TCP_FIN | TCP_RST) != 0;
        }

        // Another CPU may be between its two lookups. So an entry leaves `established` only once it is in
        // `transient`, and leaves that only by ageing.
        bool is_past_handshake = hdr.tcp.isValid() && next.is_answered && flags == 0;
        bool is_established = (was_established || is_past_handshake) && !next.is_closing;
        bool is_changed = !is_known || next != found;
        if (is_established) {
            if (is_changed || !was_established) { established.insert(key, next); }
        } else if (is_changed) {
            bool is_stored = transient.insert(key, next);
            if (was_established) { established.remove(key); }
            if (!is_stored && !is_known) { return; }
        }

        mark = next.mark;
        direction = is_reply ? NetDirection.REPLY : NetDirection.ORIGINAL;
    }
}
