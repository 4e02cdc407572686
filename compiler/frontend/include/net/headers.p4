// The standard headers, and their numbers. Part of <p4k/net.p4>.

const bit<16> ETHERTYPE_IPV4 = 0x0800;
const bit<16> ETHERTYPE_ARP = 0x0806;
const bit<16> ETHERTYPE_VLAN = 0x8100;
const bit<16> ETHERTYPE_IPV6 = 0x86dd;
const bit<16> ETHERTYPE_QINQ = 0x88a8;

const bit<8> PROTOCOL_HOP_BY_HOP = 0;
const bit<8> PROTOCOL_ICMP = 1;
const bit<8> PROTOCOL_TCP = 6;
const bit<8> PROTOCOL_UDP = 17;
const bit<8> PROTOCOL_ROUTING = 43;
const bit<8> PROTOCOL_FRAGMENT = 44;
const bit<8> PROTOCOL_ICMPV6 = 58;
const bit<8> PROTOCOL_DESTINATION_OPTIONS = 60;
const bit<8> PROTOCOL_SCTP = 132;

const bit<8> TCP_FIN = 0x01;
const bit<8> TCP_SYN = 0x02;
const bit<8> TCP_RST = 0x04;
const bit<8> TCP_ACK = 0x10;

const bit<48> ARP_IPV4_OVER_ETHERNET = 0x0001_0800_06_04;
const bit<16> ARP_REQUEST = 1;
const bit<16> ARP_REPLY = 2;

header ethernet_t { bit<48> dst; bit<48> src; bit<16> type; }
header vlan_t { bit<3> priority; bit<1> may_drop; bit<12> id; bit<16> type; }
header arp_t {
    bit<48> kind; bit<16> operation;
    bit<48> sender_mac; bit<32> sender_ip; bit<48> target_mac; bit<32> target_ip;
}

header ipv4_t {
    bit<4> version; bit<4> ihl; bit<8> tos; bit<16> length;
    bit<16> id; bit<1> reserved; bit<1> dont_fragment; bit<1> more_fragments; bit<13> offset;
    bit<8> ttl; bit<8> protocol; bit<16> checksum;
    bit<32> src; bit<32> dst;
}
header ipv4_options_t { varbit<320> data; }

header ipv6_t {
    bit<4> version; bit<8> class; bit<20> label;
    bit<16> length; bit<8> next; bit<8> hop_limit;
    bit<128> src; bit<128> dst;
}
// Options or a route, of up to 256 bytes.
header ipv6_extension_t { varbit<2048> data; }
header ipv6_fragment_t {
    bit<8> next; bit<8> reserved; bit<13> offset; bit<2> reserved_too; bit<1> more_fragments; bit<32> id;
}

// Its options stay in the payload.
header tcp_t {
    bit<16> src; bit<16> dst; bit<32> sequence; bit<32> acknowledgement;
    bit<4> data_offset; bit<4> reserved; bit<8> flags; bit<16> window; bit<16> checksum; bit<16> urgent;
}
header udp_t { bit<16> src; bit<16> dst; bit<16> length; bit<16> checksum; }
header sctp_t { bit<16> src; bit<16> dst; bit<32> tag; bit<32> checksum; }
// Of either family. The last two fields have these meanings in an echo.
header icmp_t { bit<8> type; bit<8> code; bit<16> checksum; bit<16> id; bit<16> sequence; }
header vxlan_t { bit<8> flags; bit<24> reserved; bit<24> vni; bit<8> reserved_too; }

// An error need quote only 8 bytes of TCP or SCTP, so TCP's header comes in two parts.
header quoted_ports_t { bit<16> src; bit<16> dst; bit<32> rest; }
header quoted_tcp_t { bit<64> first; bit<16> checksum; }

// The start of the packet that caused an ICMP error.
struct net_quote_t {
    ipv4_t ipv4;
    ipv6_t ipv6;
    ipv6_fragment_t fragment;
    quoted_ports_t ports;
    quoted_tcp_t tcp;
    udp_t udp;
    icmp_t icmp;
}

// In the order of the wire, so a deparser emits it whole.
struct net_headers_t {
    ethernet_t ethernet;
    vlan_t[2] vlans;
    arp_t arp;
    ipv4_t ipv4;
    ipv4_options_t ipv4_options;
    ipv6_t ipv6;
    ipv6_extension_t[3] extensions;
    ipv6_fragment_t fragment;
    tcp_t tcp;
    udp_t udp;
    sctp_t sctp;
    icmp_t icmp;
    net_quote_t quote;
}
