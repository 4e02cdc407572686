// Parses every layer that the tests' traffic has, runs STATEMENTS, and mends the checksums as they ask.
#include <p4k/ingress_only.p4>

header ethernet_t { bit<48> dst; bit<48> src; }
header tag_t { bit<16> type; bit<16> tci; }
header type_t { bit<16> value; }
header ipv4_t {
    bit<4> version; bit<4> ihl; bit<8> tos; bit<16> length; bit<16> id; bit<3> flags; bit<13> offset;
    bit<8> ttl; bit<8> protocol; bit<16> checksum; bit<32> src; bit<32> dst;
}
header ipv6_t { bit<32> start; bit<16> length; bit<8> next; bit<8> hops; bit<128> src; bit<128> dst; }
header extension_t { bit<8> next; bit<56> rest; }
header options_t { varbit<320> bytes; }
header udp_t { bit<16> src; bit<16> dst; bit<16> length; bit<16> checksum; }
header tcp_t {
    bit<16> src; bit<16> dst; bit<32> sequence; bit<32> ack; bit<4> offset; bit<4> reserved; bit<8> flags;
    bit<16> window; bit<16> checksum; bit<16> urgent;
}
header word_t { bit<32> value; }
header tunnel_t { bit<16> flags; bit<16> type; bit<32> id; }

struct headers_t {
    ethernet_t ethernet; tag_t tag; tag_t second_tag; word_t link_shim; type_t type;
    ipv4_t outer4; ipv6_t outer6; udp_t outer_udp; tunnel_t tunnel; ethernet_t inner_ethernet; type_t inner_type;
    ipv4_t ipv4; options_t ipv4_options; ipv6_t ipv6; extension_t extension;
    tcp_t tcp; options_t tcp_options; udp_t udp; word_t shim; word_t payload;
}
struct meta_t { bit<16> length; }

const bit<32> TUNNEL_END4 = 0xc0000202;
const bit<128> TUNNEL_END6 = 16w0xfd99 ++ 112w2;
// A tunnel from this address gives every frame the same identification.
const bit<32> FIXED_ID_SOURCE = 0xc0000203;
const bit<16> VXLAN = 4789;
const bit<16> GENEVE = 6081;
const bit<16> GTP = 2152;
// These stand beside the UDP ports as kinds of tunnel.
const bit<16> GRE = 1;
const bit<16> GRE_ETHERNET = 2;
const bit<16> IP_IN_IP = 3;
enum Mend { Rightly, InFull, Wrongly, Not }

parser Parse(packet_in pkt, out headers_t hdr, inout meta_t meta,
             in psa_ingress_parser_input_metadata_t istd, in empty_t a, in empty_t b) {
    state start {
        meta.length = (bit<16>) pkt.length();
        pkt.extract(hdr.ethernet);
        transition select(pkt.lookahead<bit<16>>()) { 0x8100: tag; default: type; }
    }
    state tag { pkt.extract(hdr.tag); transition select(pkt.lookahead<bit<16>>()) { 0x8100: second_tag; default: type; } }
    state second_tag { pkt.extract(hdr.second_tag); transition type; }
    state type { pkt.extract(hdr.type); transition select(hdr.type.value) { 0x0800: any4; 0x86dd: any6; default: accept; } }
    state any4 { transition select(pkt.lookahead<ipv4_t>().dst) { TUNNEL_END4: outer4; default: ipv4; } }
    state any6 { transition select(pkt.lookahead<ipv6_t>().dst) { TUNNEL_END6: outer6; default: ipv6; } }
    state outer4 { pkt.extract(hdr.outer4); transition select(hdr.outer4.protocol) { 17: outer_udp; 47: tunnel; default: bare; } }
    state outer6 { pkt.extract(hdr.outer6); transition select(hdr.outer6.next) { 17: outer_udp; 47: tunnel; default: bare; } }
    state outer_udp { pkt.extract(hdr.outer_udp); transition tunnel; }
    state tunnel {
        pkt.extract(hdr.tunnel);
        transition select(hdr.tunnel.flags, hdr.tunnel.type) { (0x30ff, _): bare; (_, 0x0800): bare; (_, 0x86dd): bare; default: inner; }
    }
    state inner { pkt.extract(hdr.inner_ethernet); pkt.extract(hdr.inner_type); transition bare; }
    state bare { transition select(pkt.lookahead<bit<4>>()) { 4: ipv4; 6: ipv6; default: accept; } }
    state ipv4 {
        pkt.extract(hdr.ipv4);
        pkt.extract(hdr.ipv4_options, (bit<32>) (hdr.ipv4.ihl - 5) * 32);
        transition select(hdr.ipv4.protocol) { 6: tcp; 17: udp; default: accept; }
    }
    state ipv6 { pkt.extract(hdr.ipv6); transition select(hdr.ipv6.next) { 60: extension; 6: tcp; 17: udp; default: accept; } }
    state extension { pkt.extract(hdr.extension); transition select(hdr.extension.next) { 6: tcp; 17: udp; default: accept; } }
    state tcp { pkt.extract(hdr.tcp); pkt.extract(hdr.tcp_options, (bit<32>) (hdr.tcp.offset - 5) * 32); transition payload; }
    state udp { pkt.extract(hdr.udp); transition payload; }
    state payload { pkt.extract(hdr.payload); transition accept; }
}

control Main(inout headers_t hdr, inout meta_t meta,
             in psa_ingress_input_metadata_t istd, inout psa_ingress_output_metadata_t ostd) {
    Counter<bit<64>, bit<4>>(16, PSA_CounterType_t.PACKETS_AND_BYTES) counter;
    Register<bit<32>, bit<4>>(16) cells;
    Map<bit<16>, bit<16>>(4096) seen;
    Meter<bit<1>>(2, PSA_MeterType_t.BYTES) meter;
    InternetChecksum() sum;

    // What the statements have done to the sums of the transport layer and of the IPv4 header.
    InternetChecksum() transport_change;
    InternetChecksum() ipv4_change;
    bit<16> ip_length;
    bit<16> found;

    action change_ipv4(inout bit<16> field, in bit<16> value) {
        ipv4_change.subtract(field);
        ipv4_change.add(value);
        field = value;
    }
    action change_transport(inout bit<16> field, in bit<16> value) {
        transport_change.subtract(field);
        transport_change.add(value);
        field = value;
    }
    action translate(in bit<16> host) {
        if (hdr.ipv4.isValid()) {
            transport_change.subtract(hdr.ipv4.dst[15:0]);
            transport_change.add(host);
            change_ipv4(hdr.ipv4.dst[15:0], host);
        } else {
            change_transport(hdr.ipv6.dst[15:0], host);
        }
    }
    action change_port(in bit<16> port) {
        if (hdr.tcp.isValid()) { change_transport(hdr.tcp.dst, port); } else { change_transport(hdr.udp.dst, port); }
    }
    action change_flags(in bit<8> flags) {
        transport_change.subtract(8w0 ++ hdr.tcp.flags);
        transport_change.add(8w0 ++ flags);
        hdr.tcp.flags = flags;
    }
    action lower_ttl() {
        ipv4_change.subtract(hdr.ipv4.ttl ++ 8w0);
        hdr.ipv4.ttl = hdr.ipv4.ttl - 1;
        ipv4_change.add(hdr.ipv4.ttl ++ 8w0);
        hdr.ipv6.hops = hdr.ipv6.hops - 1;
    }
    // For bytes that come or go behind the IP header.
    action grow(in bit<16> bytes) {
        transport_change.subtract(ip_length);
        ip_length = ip_length + bytes;
        transport_change.add(ip_length);
        change_ipv4(hdr.ipv4.length, hdr.ipv4.length + bytes);
        hdr.ipv6.length = hdr.ipv6.length + bytes;
        if (hdr.udp.isValid()) { change_transport(hdr.udp.length, hdr.udp.length + bytes); }
    }
    action insert_shim() {
        hdr.shim = { 0x7368696d };
        transport_change.add(hdr.shim.value);
        grow(4);
    }
    action remove_payload_word() {
        transport_change.subtract(hdr.payload.value);
        hdr.payload.setInvalid();
        grow(0xfffc);
    }
    action push_tag() {
        if (hdr.tag.isValid()) { hdr.second_tag = hdr.tag; }
        hdr.tag = { 0x8100, 42 };
    }
    action pop_tag() {
        hdr.tag = hdr.second_tag;
        hdr.second_tag.setInvalid();
    }
    action unwrap() {
        if (hdr.inner_ethernet.isValid()) { hdr.ethernet = hdr.inner_ethernet; }
        hdr.type.value = hdr.ipv4.isValid() ? 16w0x0800 : 16w0x86dd;
        hdr.outer4.setInvalid(); hdr.outer6.setInvalid(); hdr.outer_udp.setInvalid(); hdr.tunnel.setInvalid();
        hdr.inner_ethernet.setInvalid(); hdr.inner_type.setInvalid();
    }
    action wrap(in bit<16> kind, in bool in_ipv6, in bool copies_id) {
        bit<16> length = ip_length;
        bit<8> protocol = 17;
        if (kind == VXLAN || kind == GENEVE || kind == GRE_ETHERNET) {
            hdr.inner_ethernet = hdr.ethernet;
            hdr.inner_type = hdr.type;
            length = length + 14;
        }

        if (kind == IP_IN_IP) {
            protocol = hdr.ipv4.isValid() ? 8w4 : 8w41;
        } else {
            if (kind == VXLAN) { hdr.tunnel = { 0x0800, 0, 0x700 }; }
            if (kind == GENEVE) { hdr.tunnel = { 0, 0x6558, 0x700 }; }
            if (kind == GTP) { hdr.tunnel = { 0x30ff, length, 7 }; }
            if (kind == GRE) { hdr.tunnel = { 0x2000, hdr.type.value, 7 }; protocol = 47; }
            if (kind == GRE_ETHERNET) { hdr.tunnel = { 0x2000, 0x6558, 7 }; protocol = 47; }
            length = length + 8;
        }
        if (protocol == 17) {
            length = length + 8;
            hdr.outer_udp = { 49152, kind, length, 0 };
        }

        if (in_ipv6) {
            hdr.type.value = 0x86dd;
            hdr.outer6 = { 0x60000000, length, protocol, 64, TUNNEL_END6 - 1, TUNNEL_END6 };
        } else {
            hdr.type.value = 0x0800;
            hdr.outer4 = { 4, 5, 0, length + 20, 0, 2, 0, 64, protocol, 0, FIXED_ID_SOURCE, TUNNEL_END4 };
            if (copies_id && hdr.ipv4.isValid()) { hdr.outer4.id = hdr.ipv4.id; hdr.outer4.src = TUNNEL_END4 - 1; }
            sum.clear();
            sum.add(hdr.outer4);
            hdr.outer4.checksum = sum.get();
        }
    }

    apply {
        bit<32> port = (bit<32>) istd.ingress_port;
        send_to_port(ostd, port == 1 ? (PortId_t) 2 : port == 3 ? (PortId_t) 4 : P4K_PORT_PASS_ON);
        if (!hdr.tcp.isValid() && !hdr.udp.isValid()) { return; }

        bool is_wrapped = hdr.outer4.isValid() || hdr.outer6.isValid();
        ip_length = hdr.ipv4.isValid() ? hdr.ipv4.length : hdr.ipv6.length + 40;
        Mend ipv4_mend = Mend.Rightly;
        Mend transport_mend = Mend.Rightly;
        found = 0;
        transport_change.clear();
        ipv4_change.clear();

        STATEMENTS

        if (hdr.ipv4.isValid() && ipv4_mend == Mend.InFull) {
            hdr.ipv4.checksum = 0;
            sum.clear();
            sum.add(hdr.ipv4);
            sum.add(hdr.ipv4_options);
            hdr.ipv4.checksum = sum.get();
        } else if (hdr.ipv4.isValid() && ipv4_mend != Mend.Not) {
            sum.set_state(ipv4_mend == Mend.Wrongly ? hdr.ipv4.checksum : ~hdr.ipv4.checksum);
            sum.add(ipv4_change.get_state());
            hdr.ipv4.checksum = sum.get();
        }

        if (transport_mend != Mend.Not) {
            bit<16> checksum = hdr.tcp.isValid() ? hdr.tcp.checksum : hdr.udp.checksum;
            sum.set_state(transport_mend == Mend.Wrongly ? checksum : ~checksum);
            sum.add(transport_change.get_state());
            if (hdr.tcp.isValid()) {
                hdr.tcp.checksum = sum.get();
            } else if (hdr.udp.checksum != 0) {
                hdr.udp.checksum = sum.get();
                if (hdr.udp.checksum == 0) { hdr.udp.checksum = 0xffff; }
            }
        }

        LAST_STATEMENTS
    }
}

P4K_INGRESS_ONLY(headers_t, meta_t, Parse(), Main());
