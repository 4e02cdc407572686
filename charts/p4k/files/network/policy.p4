// NetworkPolicy. An identity stands for all the pods of a namespace that have the same labels.

// Decides whether the local pods of `subject` may open or accept the connection `flow` with `peer_ip`.
control Policy(in bit<64> subject, in bool is_egress, in bit<128> peer_ip, in net_flow_t flow, out bool is_allowed,
               inout psa_ingress_output_metadata_t ostd) {
    // Zero for an address that is no pod's.
    bit<64> peer = 0;

    action pod(bit<64> identity) { peer = identity; }
    table identities {
        key = { flow.is_ipv6: exact; peer_ip: exact; }
        actions = { pod; NoAction; }
        size = 2 * MAX_PODS;
    }

    action allow() { is_allowed = true; }
    action deny() { is_allowed = false; ingress_drop(ostd); }
    table rules {
        key = {
            subject: exact;
            is_egress: exact;
            flow.is_ipv6: exact;
            peer: optional;
            peer_ip: ternary;
            flow.protocol: optional;
            flow.dst.port: range;
        }
        actions = { allow; deny; }
        const default_action = deny();
        size = MAX_POLICY_RULES;
    }

    apply {
        identities.apply();
        rules.apply();
    }
}
