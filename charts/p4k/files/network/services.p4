// Chooses the endpoint of a Service or a hostPort for a new connection.

// Picks one of a Service's endpoints by a hash of the client. It leaves `endpoint` as it is if there is none.
control Endpoints(in bit<32> service, in net_endpoint_t client, inout net_endpoint_t endpoint) {
    ActionSelector(PSA_HashAlgorithm_t.CRC16, MAX_ENDPOINTS, 16) groups;

    action choose(bit<128> ip, bit<16> port) { endpoint = { ip, port }; }
    table choice {
        key = { service: exact; client.ip[31:0]: selector; client.port: selector; }
        actions = { choose; NoAction; }
        psa_implementation = groups;
        size = MAX_SERVICES;
    }

    apply { choice.apply(); }
}

struct client_t { bit<128> ip; bit<32> service; bool is_ipv6; }
struct affinity_t { net_endpoint_t endpoint; bit<64> last_used_ns; }

// Sets `to` if the flow is for a Service or a hostPort. With `keeps_endpoint`, that is `earlier` while it still serves.
control Services(in net_flow_t flow, in bool is_from_outside, in bool keeps_endpoint, in net_endpoint_t earlier,
                 in bit<128> gateway, in bit<64> now_ns, inout net_endpoint_t to, out bool is_in_range) {
    // A day is the longest affinity that Kubernetes allows.
    Map<client_t, affinity_t>(size = MAX_CONNECTIONS / 2, idle_timeout_ms = 86_400_000) affinities;
    Endpoints() ipv4;
    Endpoints() ipv6;
    Endpoints() local_ipv4;
    Endpoints() local_ipv6;

    bit<32> service = 0;
    bit<32> affinity_seconds;
    bool is_local_only;
    bool is_restricted = false;
    bool is_local = false;

    action cluster_ip(bit<32> id, bit<32> affinity, bool local) {
        service = id;
        affinity_seconds = affinity;
        is_local_only = local;
    }
    // `externalTrafficPolicy` does not bind this node or its pods.
    action external(bit<32> id, bit<32> affinity, bool local, bool restricted) {
        cluster_ip(id, affinity, local && is_from_outside);
        is_restricted = restricted;
    }
    action host_port(bit<128> ip, bit<16> port) { to = { ip, port }; }

    table addresses {
        key = { flow.is_ipv6: exact; flow.protocol: exact; flow.dst.port: exact; flow.dst.ip: exact; }
        actions = { cluster_ip; external; NoAction; }
        size = 2 * MAX_SERVICES;
    }
    table node_addresses { key = { flow.is_ipv6: exact; flow.dst.ip: lpm; } actions = { NoAction; } size = 4096; }
    table node_ports {
        key = { flow.is_ipv6: exact; flow.protocol: exact; flow.dst.port: exact; flow.dst.ip: lpm; }
        actions = { external; host_port; NoAction; }
        size = MAX_SERVICES;
    }
    table source_ranges {
        key = { service: exact; flow.is_ipv6: exact; flow.src.ip: lpm; }
        actions = { NoAction; }
        size = MAX_SERVICES;
    }

    action serves(bool local) { is_local = local; }
    table endpoints {
        key = { service: exact; flow.is_ipv6: exact; to.ip: exact; to.port: exact; }
        actions = { serves; NoAction; }
        size = MAX_ENDPOINTS;
    }

    apply {
        is_in_range = true;
        if (addresses.apply().miss && node_addresses.apply().hit) { node_ports.apply(); }
        if (service == 0) { return; }

        if (is_restricted && source_ranges.apply().miss) {
            is_in_range = false;
            return;
        }

        // Nothing can listen on port 0, so without an endpoint the node's stack rejects the connection.
        net_endpoint_t chosen = { gateway, 0 };
        if (is_local_only) {
            if (flow.is_ipv6) { local_ipv6.apply(service, flow.src, chosen); } else { local_ipv4.apply(service, flow.src, chosen); }
        } else {
            if (flow.is_ipv6) { ipv6.apply(service, flow.src, chosen); } else { ipv4.apply(service, flow.src, chosen); }
        }

        client_t client = { flow.src.ip, service, flow.is_ipv6 };
        affinity_t last;
        to = chosen;
        if (keeps_endpoint) {
            to = earlier;
        } else if (affinity_seconds != 0 && affinities.lookup(client, last)) {
            if (now_ns - last.last_used_ns < (bit<64>) affinity_seconds * 1_000_000_000) { to = last.endpoint; }
        }

        if (endpoints.apply().miss || (is_local_only && !is_local)) { to = chosen; }
        if (affinity_seconds != 0 && !(keeps_endpoint && to == earlier)) { affinities.insert(client, { to, now_ns }); }
    }
}
