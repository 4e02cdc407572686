// What p4k adds to an architecture. Include it after the architecture; with none, it includes PSA.
#ifndef __P4K_P4__
#define __P4K_P4__

#if !defined(_V1_MODEL_P4_) && !defined(__PNA_P4__)
#include <psa.p4>
#endif

// P4K_FROM_HOST + n, as an ingress port: the node is sending the frame towards port n.
// P4K_PORT_PASS_ON: to the next pipeline, and then wherever the frame was going. A port with id 0 hides it.
// P4K_PORT_FLOOD: a multicast to every port of the pipeline but the one that the frame came from.
#ifdef _V1_MODEL_P4_
const bit<9> P4K_FROM_HOST = 256;
const bit<9> P4K_PORT_PASS_ON = 0;
const bit<9> P4K_PORT_FLOOD = 509;
#ifdef P4K_CPU_PORT
const bit<9> P4K_PORT_CPU = P4K_CPU_PORT;
#else
const bit<9> P4K_PORT_CPU = 510;
#endif
#else
const PortIdUint_t P4K_FROM_HOST = (PortIdUint_t) 1 << (PortIdUint_t.minSizeInBits() - 1);
const PortId_t P4K_PORT_PASS_ON = (PortId_t) 0;
const PortId_t P4K_PORT_FLOOD = (PortId_t) 0xfffffffb;
const PortId_t P4K_PORT_CPU = (PortId_t) 0xfffffffd;
#endif

// If ingress passes the frame on, it skips this many pipelines, but never one of another namespace.
extern void p4k_skip(in bit<8> pipelines);

// If ingress sends the frame to one port, egress does not run for it.
extern void p4k_bypass_egress();

// The longest IP packet that a port's interface sends, or zero for a port that is not an interface.
#ifdef _V1_MODEL_P4_
extern bit<32> p4k_port_mtu(in bit<9> port);
#else
extern bit<32> p4k_port_mtu(in PortId_t port);
#endif

// Writes a line to the rate-limited debug log, with a value from `data` for each `{}`:
//     p4k_log("ttl {} from {}", { hdr.ipv4.ttl, hdr.ipv4.src });
extern void p4k_log(string message);
extern void p4k_log<T>(string message, in T data);

// An exact-match table that the data plane writes. Each node has its own, which all its CPUs share.
extern Map<K, V> {
    // An entry goes once it has been neither found nor inserted for `idle_timeout_ms`, unless that is zero.
    Map(bit<32> size, bit<32> idle_timeout_ms = 0);
    // `value` is zero if the key is not there.
    bool lookup(in K key, out V value);
    bool contains(in K key);
    // Adds or replaces an entry. Returns false if the map is full.
    bool insert(in K key, in V value);
    void remove(in K key);
}

#endif
