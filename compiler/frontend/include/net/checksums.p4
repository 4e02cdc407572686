// Patches checksums as RFC 1624 says. Part of <p4k/net.p4>.

#ifdef _V1_MODEL_P4_
// v1model lacks it, but p4k runs it in any architecture.
extern InternetChecksum {
    InternetChecksum();
    void add<T>(in T data);
    void subtract<T>(in T data);
    bit<16> get();
    void set_state(in bit<16> checksum_state);
}
#endif

InternetChecksum() net_sum;

// What a checksum becomes when `before` is replaced by `after`. Both must start at an even byte of what is summed.
bit<16> net_patched<T>(in bit<16> checksum, in T before, in T after) {
    net_sum.set_state(~checksum);
    net_sum.subtract(before);
    net_sum.add(after);
    return net_sum.get();
}

// The same for UDP, where zero means that there is no checksum.
bit<16> net_patched_udp<T>(in bit<16> checksum, in T before, in T after) {
    if (checksum == 0) { return 0; }

    bit<16> patched = net_patched(checksum, before, after);
    return patched == 0 ? 0xffff : patched;
}

// Counts a hop. A packet whose TTL is then zero is the caller's to drop.
void net_decrement_ttl(inout ipv4_t ipv4) {
    bit<8> ttl = ipv4.ttl |-| 1;
    ipv4.checksum = net_patched(ipv4.checksum, ipv4.ttl ++ 8w0, ttl ++ 8w0);
    ipv4.ttl = ttl;
}
