// v1model, the architecture of bmv2's simple_switch. From V1MODEL_VERSION 20200408 on, an indexed extern
// takes the type of its index.
#ifndef _V1_MODEL_P4_
#define _V1_MODEL_P4_

#include <core.p4>

#ifndef V1MODEL_VERSION
#define V1MODEL_VERSION 20180101
#endif
#if V1MODEL_VERSION < 20180101
#error V1MODEL_VERSION must be 20180101 or later
#endif
const bit<32> __v1model_version = V1MODEL_VERSION;

#if V1MODEL_VERSION >= 20200408
typedef bit<9> PortId_t;
#define P4K_INDEX I
#define P4K_INDEXED <I>
#define P4K_INDEXED_CELLS <T, I>
#else
#define P4K_INDEX bit<32>
#define P4K_INDEXED
#define P4K_INDEXED_CELLS <T>
#endif

match_kind { range, optional, selector }

// As simple_switch's --cpu-port does, the macro P4K_CPU_PORT gives the CPU port another number than 510.
#ifdef P4K_CPU_PORT
#if P4K_CPU_PORT < 1 || P4K_CPU_PORT == 509 || P4K_CPU_PORT > 510
#error the CPU port must be from 1 to 508, or 510
#endif
const bit<9> __p4k_cpu_port = P4K_CPU_PORT;
#endif

// Port 511 drops, 510 is the CPU's, and 509 floods. Times are microseconds. Queue depths are in frames; they
// and the delay are zero unless the egress port has a rate.
struct standard_metadata_t {
    bit<9> ingress_port;
    bit<9> egress_spec;
    bit<9> egress_port;
    // 0 normal, 1 ingress clone, 2 egress clone, 4 recirculated, 5 multicast, 6 resubmitted.
    bit<32> instance_type;
    bit<32> packet_length;
    bit<32> enq_timestamp;
    bit<19> enq_qdepth;
    bit<32> deq_timedelta;
    bit<19> deq_qdepth;
    bit<48> ingress_global_timestamp;
    bit<48> egress_global_timestamp;
    bit<16> mcast_grp;
    bit<16> egress_rid;
    bit<1> checksum_error;
    error parser_error;
    bit<3> priority;
}

enum CounterType { packets, bytes, packets_and_bytes }
enum MeterType { packets, bytes }
enum CloneType { I2E, E2E }
// The custom CRCs have the standard polynomials, and `random` is CRC-32.
enum HashAlgorithm { crc32, crc32_custom, crc16, crc16_custom, random, identity, csum16, xor16 }

#define V1MODEL_METER_COLOR_GREEN 0
#define V1MODEL_METER_COLOR_YELLOW 1
#define V1MODEL_METER_COLOR_RED 2

extern counter P4K_INDEXED {
    counter(bit<32> size, CounterType type);
    void count(in P4K_INDEX index);
}

// Counts whenever its table is applied, whether or not an action calls `count`.
extern direct_counter {
    direct_counter(CounterType type);
    void count();
}

extern meter P4K_INDEXED {
    meter(bit<32> size, MeterType type);
    void execute_meter<T>(in P4K_INDEX index, out T result);
}

extern direct_meter<T> {
    direct_meter(MeterType type);
    void read(out T result);
}

extern register P4K_INDEXED_CELLS {
    register(bit<32> size);
    void read(out T result, in P4K_INDEX index);
    void write(in P4K_INDEX index, in T value);
}

extern action_profile {
    action_profile(bit<32> size);
}

extern action_selector {
    action_selector(HashAlgorithm algorithm, bit<32> size, bit<32> outputWidth);
}

extern Checksum16 {
    Checksum16();
    bit<16> get<D>(in D data);
}

// base + hash % max
extern void hash<O, T, D, M>(out O result, in HashAlgorithm algo, in T base, in D data, in M max);
extern void random<T>(out T result, in T lo, in T hi);

// A checksum that does not verify sets `checksum_error`. The payload is what the parser did not extract.
extern void verify_checksum<T, O>(in bool condition, in T data, in O checksum, HashAlgorithm algo);
extern void update_checksum<T, O>(in bool condition, in T data, inout O checksum, HashAlgorithm algo);
extern void verify_checksum_with_payload<T, O>(in bool condition, in T data, in O checksum, HashAlgorithm algo);
extern void update_checksum_with_payload<T, O>(in bool condition, in T data, inout O checksum, HashAlgorithm algo);

extern void mark_to_drop(inout standard_metadata_t standard_metadata);
extern void truncate(in bit<32> length);

// These act at the end of the stage. The metadata's fields that are marked `@field_list(index)` are preserved.
extern void clone(in CloneType type, in bit<32> session);
extern void clone_preserving_field_list(in CloneType type, in bit<32> session, bit<8> index);
extern void resubmit_preserving_field_list(bit<8> index);
extern void recirculate_preserving_field_list(bit<8> index);

// Older forms. Their `data` must be empty.
extern void mark_to_drop();
extern void clone3<T>(in CloneType type, in bit<32> session, in T data);
extern void resubmit<T>(in T data);
extern void recirculate<T>(in T data);

extern void digest<T>(in bit<32> receiver, in T data);
// Writes to the debug log, with a value from `data` for each `{}`.
extern void log_msg(string msg);
extern void log_msg<T>(string msg, in T data);

// Unless `check` holds, the frame is dropped and counted.
extern void assert(in bool check);
extern void assume(in bool check);

parser Parser<H, M>(packet_in b, out H parsedHdr, inout M meta, inout standard_metadata_t standard_metadata);
control VerifyChecksum<H, M>(inout H hdr, inout M meta);
control Ingress<H, M>(inout H hdr, inout M meta, inout standard_metadata_t standard_metadata);
control Egress<H, M>(inout H hdr, inout M meta, inout standard_metadata_t standard_metadata);
control ComputeChecksum<H, M>(inout H hdr, inout M meta);
control Deparser<H>(packet_out b, in H hdr);

package V1Switch<H, M>(
    Parser<H, M> p, VerifyChecksum<H, M> vr, Ingress<H, M> ig, Egress<H, M> eg, ComputeChecksum<H, M> ck,
    Deparser<H> dep);

#endif
