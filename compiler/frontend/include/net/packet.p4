// What the parser makes of a frame, alike for both families. Part of <p4k/net.p4>.

// An IPv4 address is the low 32 bits. The port is zero but in TCP, UDP and SCTP.
struct net_endpoint_t { bit<128> ip; bit<16> port; }
// What stands for ports in a ping. It is zero in all else.
struct net_echo_t { bool is_request; bool is_reply; bit<16> id; }

// One direction of a connection.
struct net_flow_t {
    net_endpoint_t src;
    net_endpoint_t dst;
    bit<8> protocol;
    bool is_ipv6;
    net_echo_t echo;
}

enum NetKind {
    // Cut short, contradictory or past the parser's limits. It comes first, so a parser that stops leaves it.
    UNREADABLE,
    // Neither IP nor ARP.
    OTHER,
    // ARP, and what IPv6 needs in its place: neighbour solicitations and advertisements, and MLD.
    NEIGHBOUR,
    // A fragment that is not the first. Its flow lacks the ports, until NetFragments finds them.
    LATER_FRAGMENT,
    // The flow is complete.
    IP
}

// Where a fragment lies in its datagram's payload, in bytes.
struct net_fragment_t { bit<32> id; bit<16> start; bit<16> length; bool is_last; }

struct net_packet_t {
    NetKind kind;
    net_flow_t flow;
    bool is_fragment;
    net_fragment_t fragment;
    // An ICMP error that is addressed to the sender of the packet that it quotes. `quoted` is that packet's flow.
    bool is_error;
    net_flow_t quoted;
}

net_flow_t net_reversed(in net_flow_t flow) {
    net_echo_t echo = { flow.echo.is_reply, flow.echo.is_request, flow.echo.id };
    return { flow.dst, flow.src, flow.protocol, flow.is_ipv6, echo };
}

// The flow that a packet belongs to. An ICMP error goes back to a sender as a reply would, and belongs with those.
net_flow_t net_flow_of(in net_packet_t packet) {
    if (packet.is_error) { return net_reversed(packet.quoted); }
    return packet.flow;
}

bool net_is_syn(in net_headers_t hdr) {
    return hdr.tcp.isValid() && hdr.tcp.flags & (TCP_SYN | TCP_ACK) == TCP_SYN;
}
