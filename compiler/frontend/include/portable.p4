// What PSA and PNA share. Each includes this with P4K_ARCHITECTURE set to its name, and P4K_NAME and
// P4K_CONVERSION set to give its own prefix.

// Controllers know these types by the standard's URIs, and give their values in WIDTH bits.
#define P4K_QUOTED(TEXT) #TEXT
#define P4K_EXPANDED_AND_QUOTED(TEXT) P4K_QUOTED(TEXT)
#define P4K_TRANSLATED(NAME, WIDTH) \
    @p4runtime_translation(P4K_EXPANDED_AND_QUOTED(p4.org/P4K_ARCHITECTURE/v1/NAME), WIDTH)

// A kind of number: its `type`, the `type` that it has in a header, and conversions between the two.
#define P4K_NUMBER(NAME, WIDTH, WIDTH_IN_HEADER) \
    typedef bit<WIDTH> NAME##Uint_t; \
    P4K_TRANSLATED(NAME##_t, WIDTH_IN_HEADER) type NAME##Uint_t NAME##_t; \
    typedef bit<WIDTH_IN_HEADER> NAME##InHeaderUint_t; \
    P4K_TRANSLATED(NAME##InHeader_t, WIDTH_IN_HEADER) type NAME##InHeaderUint_t NAME##InHeader_t; \
    NAME##_t P4K_CONVERSION(NAME##_header_to_int)(in NAME##InHeader_t x) { \
        return (NAME##_t) (NAME##Uint_t) (NAME##InHeaderUint_t) x; \
    } \
    NAME##InHeader_t P4K_CONVERSION(NAME##_int_to_header)(in NAME##_t x) { \
        return (NAME##InHeader_t) (NAME##InHeaderUint_t) (NAME##Uint_t) x; \
    }

P4K_NUMBER(PortId, 32, 32)
P4K_NUMBER(MulticastGroup, 32, 32)
P4K_NUMBER(ClassOfService, 8, 8)
P4K_NUMBER(PacketLength, 16, 16)
P4K_NUMBER(Timestamp, 64, 64)  // Nanoseconds on a monotonic clock.
typedef error ParserError_t;

match_kind { range, selector, optional }

// The custom CRCs have the standard polynomials, and TARGET_DEFAULT is CRC32.
enum P4K_NAME(HashAlgorithm_t) {
    IDENTITY, CRC32, CRC32_CUSTOM, CRC16, CRC16_CUSTOM, ONES_COMPLEMENT16, TARGET_DEFAULT,
    TOEPLITZ  // DPDK's, which p4k refuses.
}

extern Hash<O> {
    Hash(P4K_NAME(HashAlgorithm_t) algo);
    O get_hash<D>(in D data);
    // base + hash % max
    O get_hash<T, D>(in T base, in D data, in T max);
}

extern Checksum<W> {
    Checksum(P4K_NAME(HashAlgorithm_t) hash);
    void clear();
    void update<T>(in T data);
    W get();
}

// The checksum of IPv4, TCP and UDP. Data is padded with zeros to a multiple of 16 bits.
extern InternetChecksum {
    InternetChecksum();
    void clear();
    void add<T>(in T data);
    void subtract<T>(in T data);
    bit<16> get();
    bit<16> get_state();
    void set_state(in bit<16> checksum_state);
}

enum P4K_NAME(CounterType_t) { PACKETS, BYTES, PACKETS_AND_BYTES }

// Other targets need to be told the frame's length. p4k knows it, and ignores `pkt_len`.
extern Counter<W, S> {
    Counter(bit<32> n_counters, P4K_NAME(CounterType_t) type);
    void count(in S index, @optional in bit<32> pkt_len);
}

extern DirectCounter<W> {
    DirectCounter(P4K_NAME(CounterType_t) type);
    void count(@optional in bit<32> pkt_len);
}

enum P4K_NAME(MeterType_t) { PACKETS, BYTES }
enum P4K_NAME(MeterColor_t) { RED, GREEN, YELLOW }

// The two-rate, three-colour marker of RFC 2698. It is colour-aware if it is given a colour.
extern Meter<S> {
    Meter(bit<32> n_meters, P4K_NAME(MeterType_t) type);
    P4K_NAME(MeterColor_t) execute(in S index, in P4K_NAME(MeterColor_t) color);
    P4K_NAME(MeterColor_t) execute(in S index);
    P4K_NAME(MeterColor_t) dpdk_execute(in S index, in P4K_NAME(MeterColor_t) color, in bit<32> pkt_len);
    P4K_NAME(MeterColor_t) dpdk_execute(in S index, in bit<32> pkt_len);
}

extern DirectMeter {
    DirectMeter(P4K_NAME(MeterType_t) type);
    P4K_NAME(MeterColor_t) execute(in P4K_NAME(MeterColor_t) color);
    P4K_NAME(MeterColor_t) execute();
    P4K_NAME(MeterColor_t) dpdk_execute(in P4K_NAME(MeterColor_t) color, in bit<32> pkt_len);
    P4K_NAME(MeterColor_t) dpdk_execute(in bit<32> pkt_len);
}

// An index out of range reads zeros, and writes nothing.
extern Register<T, S> {
    Register(bit<32> size);
    Register(bit<32> size, T initial_value);
    T read(in S index);
    void write(in S index, in T value);
}

// Both bounds are included.
extern Random<T> {
    Random(T min, T max);
    T read();
}

extern ActionProfile {
    ActionProfile(bit<32> size);
}

extern ActionSelector {
    ActionSelector(P4K_NAME(HashAlgorithm_t) algo, bit<32> size, bit<32> outputWidth);
}

// A message to the control plane.
extern Digest<T> {
    Digest();
    void pack(in T data);
}
