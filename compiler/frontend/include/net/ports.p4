// Ingress ports, alike in every architecture. Part of <p4k/net.p4>.

#ifdef _V1_MODEL_P4_
typedef bit<9> net_port_t;
bit<32> net_port_bits(in net_port_t port) { return (bit<32>) port; }
#else
typedef PortId_t net_port_t;
bit<32> net_port_bits(in net_port_t port) { return (bit<32>) (PortIdUint_t) port; }
#endif

// Whether the node is sending the frame towards a port. The highest numbers are special ports, such as the CPU's.
bool net_is_from_node(in net_port_t ingress_port) {
#ifdef _V1_MODEL_P4_
    return ingress_port >= P4K_FROM_HOST && ingress_port < P4K_PORT_FLOOD;
#else
    return net_port_bits(ingress_port) >= (bit<32>) P4K_FROM_HOST && net_port_bits(ingress_port) < 0xfffffff0;
#endif
}

// The number of the port that a frame comes from, or that the node is sending it towards.
bit<32> net_port_number(in net_port_t ingress_port) {
    return net_port_bits(ingress_port) - (net_is_from_node(ingress_port) ? (bit<32>) P4K_FROM_HOST : 0);
}
