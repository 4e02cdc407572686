// Where an address is, as this node sees it.

enum Place {
    // Neither in the cluster nor one of this node's addresses. It comes first, so it is the default.
    ELSEWHERE,
    LOCAL_POD,
    // In this node's range, where no pod has it.
    NO_POD,
    REMOTE_POD,
    THIS_NODE,
    OTHER_NODE
}

struct place_t {
    Place kind;
    // Of a local pod.
    PortId_t port;
    bit<48> mac;
    bit<64> identity;
    // The address to masquerade as, or zero if the way there has none.
    bit<128> source;
}

bool is_loopback(in net_flow_t flow) {
    return flow.is_ipv6 ? flow.dst.ip == 1 : flow.dst.ip[31:24] == 127;
}

control Places(in bool is_ipv6, in bit<128> ip, out place_t place) {
    action local_pod(PortId_t port, bit<48> mac, bit<64> identity) {
        place = { Place.LOCAL_POD, port, mac, identity, 0 };
    }
    action no_pod() { place.kind = Place.NO_POD; }
    action remote_pod() { place.kind = Place.REMOTE_POD; }
    action this_node() { place.kind = Place.THIS_NODE; }
    action other_node(bit<128> source) { place.kind = Place.OTHER_NODE; place.source = source; }
    action elsewhere(bit<128> source) { place.source = source; }

    table addresses {
        key = { is_ipv6: exact; ip: lpm; }
        actions = { local_pod; no_pod; remote_pod; this_node; other_node; elsewhere; NoAction; }
        size = 4 * MAX_NODES + 8192;
    }

    apply {
        place = { ... };
        addresses.apply();
    }
}
