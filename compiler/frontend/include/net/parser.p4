// The parsers. Part of <p4k/net.p4>.
//
// A firewall and the host behind it must read a packet alike. So no header may end past the packet's stated
// length, in the frame's padding, and `kind` is set only once nothing more can go wrong.

// Ethernet, up to two VLAN tags, and ARP. `type` is that of what follows the tags.
parser NetLinkParser(packet_in pkt, out net_headers_t hdr, out bit<16> type) {
    state start {
        pkt.extract(hdr.ethernet);
        type = hdr.ethernet.type;
        transition select(type) { ETHERTYPE_VLAN: tag; ETHERTYPE_QINQ: tag; ETHERTYPE_ARP: arp; default: accept; }
    }

    state tag {
        pkt.extract(hdr.vlans.next);
        type = hdr.vlans.last.type;
        transition select(type) { ETHERTYPE_VLAN: tag; ETHERTYPE_QINQ: tag; ETHERTYPE_ARP: arp; default: accept; }
    }

    state arp {
        pkt.extract(hdr.arp);
        transition accept;
    }
}

net_echo_t net_echo_of(in icmp_t icmp, in bool is_ipv6) {
    bool is_request = icmp.type == (is_ipv6 ? 8w128 : 8w8);
    bool is_reply = icmp.type == (is_ipv6 ? 8w129 : 8w0);
    return { is_request, is_reply, is_request || is_reply ? icmp.id : 0 };
}

// The packet in an ICMP error, of which `length` bytes are there. One that has IPv4 options or IPv6 extension
// headers, or is a later fragment, leaves the error an ordinary ICMP message.
parser NetQuoteParser(packet_in pkt, inout net_quote_t quote, inout net_packet_t packet,
                      in bool is_ipv6, in bit<16> length) {
    bit<16> left;

    state start {
        packet.quoted.is_ipv6 = is_ipv6;
        transition select(is_ipv6) { false: ipv4; true: ipv6; }
    }

    state ipv4 {
        verify(length >= 20 + 8, error.PacketTooShort);
        pkt.extract(quote.ipv4);
        left = length - 20;

        packet.quoted.src.ip = (bit<128>) quote.ipv4.src;
        packet.quoted.dst.ip = (bit<128>) quote.ipv4.dst;
        packet.quoted.protocol = quote.ipv4.protocol;
        transition select(quote.ipv4.ihl, quote.ipv4.offset) { (5, 0): transport; default: accept; }
    }

    state ipv6 {
        verify(length >= 40, error.PacketTooShort);
        pkt.extract(quote.ipv6);
        left = length - 40;

        packet.quoted.src.ip = quote.ipv6.src;
        packet.quoted.dst.ip = quote.ipv6.dst;
        packet.quoted.protocol = quote.ipv6.next;
        transition select(quote.ipv6.next) { PROTOCOL_FRAGMENT: fragment; default: transport; }
    }

    state fragment {
        verify(left >= 8, error.PacketTooShort);
        pkt.extract(quote.fragment);
        left = left - 8;

        packet.quoted.protocol = quote.fragment.next;
        transition select(quote.fragment.offset) { 0: transport; default: accept; }
    }

    state transport {
        transition select(left >= 8, packet.quoted.protocol, packet.quoted.is_ipv6) {
            (true, PROTOCOL_TCP, _): ports;
            (true, PROTOCOL_SCTP, _): ports;
            (true, PROTOCOL_UDP, _): udp;
            (true, PROTOCOL_ICMP, false): icmp;
            (true, PROTOCOL_ICMPV6, true): icmp;
            default: accept;
        }
    }

    state ports {
        pkt.extract(quote.ports);
        packet.quoted.src.port = quote.ports.src;
        packet.quoted.dst.port = quote.ports.dst;
        transition select(packet.quoted.protocol, left >= 18) { (PROTOCOL_TCP, true): tcp; default: done; }
    }

    state tcp {
        pkt.extract(quote.tcp);
        transition done;
    }

    state udp {
        pkt.extract(quote.udp);
        packet.quoted.src.port = quote.udp.src;
        packet.quoted.dst.port = quote.udp.dst;
        transition done;
    }

    state icmp {
        pkt.extract(quote.icmp);
        packet.quoted.echo = net_echo_of(quote.icmp, packet.quoted.is_ipv6);
        transition done;
    }

    state done {
        // Otherwise a quote of any known flow would take a message to any host.
        packet.is_error = packet.quoted.src.ip == packet.flow.dst.ip;
        transition accept;
    }
}

// Everything up to the end of the transport's fixed header, and the packet in an ICMP error.
parser NetParser(packet_in pkt, out net_headers_t hdr, inout net_packet_t packet) {
    bit<16> type;
    // The bytes of the IP packet that are yet to be parsed.
    bit<16> left;

    state start {
        packet = { ... };
        NetLinkParser.apply(pkt, hdr, type);
        transition select(type) {
            ETHERTYPE_IPV4: ipv4;
            ETHERTYPE_IPV6: ipv6;
            ETHERTYPE_ARP: neighbour;
            default: other;
        }
    }

    state ipv4 {
        pkt.extract(hdr.ipv4);
        bit<16> size = (bit<16>) hdr.ipv4.ihl * 4;
        verify(hdr.ipv4.version == 4 && size >= 20 && hdr.ipv4.length >= size, error.NoMatch);
        left = hdr.ipv4.length - size;

        packet.flow.src.ip = (bit<128>) hdr.ipv4.src;
        packet.flow.dst.ip = (bit<128>) hdr.ipv4.dst;
        packet.flow.protocol = hdr.ipv4.protocol;
        packet.is_fragment = hdr.ipv4.more_fragments ++ hdr.ipv4.offset != 0;
        packet.fragment = { (bit<32>) hdr.ipv4.id, hdr.ipv4.offset ++ 3w0, left, hdr.ipv4.more_fragments == 0 };
        transition select(hdr.ipv4.ihl) { 5: ipv4_payload; default: ipv4_options; }
    }

    state ipv4_options {
        pkt.extract(hdr.ipv4_options, (bit<32>) (hdr.ipv4.ihl - 5) * 32);
        transition ipv4_payload;
    }

    state ipv4_payload {
        transition select(hdr.ipv4.offset, hdr.ipv4.protocol) {
            (0, PROTOCOL_ICMP): icmp;
            (0, _): transport;
            // This one could overwrite TCP's flags; see RFC 1858.
            (1, PROTOCOL_TCP): reject;
            default: later_fragment;
        }
    }

    state ipv6 {
        pkt.extract(hdr.ipv6);
        verify(hdr.ipv6.version == 6, error.NoMatch);
        left = hdr.ipv6.length;

        packet.flow.src.ip = hdr.ipv6.src;
        packet.flow.dst.ip = hdr.ipv6.dst;
        packet.flow.protocol = hdr.ipv6.next;
        packet.flow.is_ipv6 = true;
        transition ipv6_payload;
    }

    state ipv6_payload {
        transition select(packet.flow.protocol) {
            PROTOCOL_HOP_BY_HOP: extension;
            PROTOCOL_ROUTING: extension;
            PROTOCOL_DESTINATION_OPTIONS: extension;
            PROTOCOL_FRAGMENT: fragment;
            PROTOCOL_ICMPV6: icmp;
            default: transport;
        }
    }

    state extension {
        bit<32> first = pkt.lookahead<bit<32>>();
        bit<16> size = ((bit<16>) first[23:16] + 1) * 8;
        verify(left >= size, error.PacketTooShort);
        // While a route has segments left, the packet is not for the address that it shows.
        verify(packet.flow.protocol != PROTOCOL_ROUTING || first[7:0] == 0, error.NoMatch);

        pkt.extract(hdr.extensions.next, (bit<32>) size * 8);
        left = left - size;
        packet.flow.protocol = first[31:24];
        transition ipv6_payload;
    }

    state fragment {
        verify(left >= 8, error.PacketTooShort);
        pkt.extract(hdr.fragment);
        left = left - 8;

        packet.flow.protocol = hdr.fragment.next;
        packet.is_fragment = hdr.fragment.more_fragments ++ hdr.fragment.offset != 0;
        packet.fragment = { hdr.fragment.id, hdr.fragment.offset ++ 3w0, left, hdr.fragment.more_fragments == 0 };
        transition select(hdr.fragment.offset, hdr.fragment.next) {
            (_, PROTOCOL_HOP_BY_HOP): reject;
            (_, PROTOCOL_ROUTING): reject;
            (_, PROTOCOL_DESTINATION_OPTIONS): reject;
            (_, PROTOCOL_FRAGMENT): reject;
            (0, PROTOCOL_ICMPV6): icmp;
            (0, _): transport;
            (1, PROTOCOL_TCP): reject;
            default: later_fragment;
        }
    }

    state transport {
        transition select(packet.flow.protocol) {
            PROTOCOL_TCP: tcp;
            PROTOCOL_UDP: udp;
            PROTOCOL_SCTP: sctp;
            default: ip;
        }
    }

    state tcp {
        verify(left >= 20, error.PacketTooShort);
        pkt.extract(hdr.tcp);
        packet.flow.src.port = hdr.tcp.src;
        packet.flow.dst.port = hdr.tcp.dst;
        transition ip;
    }

    state udp {
        verify(left >= 8, error.PacketTooShort);
        pkt.extract(hdr.udp);
        packet.flow.src.port = hdr.udp.src;
        packet.flow.dst.port = hdr.udp.dst;
        transition ip;
    }

    state sctp {
        verify(left >= 12, error.PacketTooShort);
        pkt.extract(hdr.sctp);
        packet.flow.src.port = hdr.sctp.src;
        packet.flow.dst.port = hdr.sctp.dst;
        transition ip;
    }

    state icmp {
        verify(left >= 8, error.PacketTooShort);
        pkt.extract(hdr.icmp);
        packet.flow.echo = net_echo_of(hdr.icmp, packet.flow.is_ipv6);
        transition select(packet.flow.is_ipv6, hdr.icmp.type) {
            // Destination unreachable, time exceeded, parameter problem and, in IPv6, packet too big.
            (false, 3): error_message;
            (false, 11 .. 12): error_message;
            (true, 1 .. 4): error_message;
            (true, 130 .. 132): listener;
            (true, 143): listener;
            (true, 135 .. 136): discovery;
            default: ip;
        }
    }

    // The compiler follows each combination of valid headers, so a quote combines with few.
    state error_message {
        transition select(hdr.ipv4_options.isValid(), hdr.extensions[0].isValid(), hdr.fragment.isValid()) {
            (false, false, false): quote;
            default: ip;
        }
    }

    state quote {
        NetQuoteParser.apply(pkt, hdr.quote, packet, hdr.ipv6.isValid(), left - 8);
        transition ip;
    }

    // No router forwards a packet from a link-local or unspecified address, or with the highest hop limit.
    state listener {
        bool is_from_link = hdr.ipv6.src[127:118] == 0x3fa || hdr.ipv6.src == 0;
        transition select(is_from_link, packet.is_fragment) { (true, false): neighbour; default: ip; }
    }

    state discovery {
        transition select(hdr.ipv6.hop_limit, packet.is_fragment) { (255, false): neighbour; default: ip; }
    }

    state other { packet.kind = NetKind.OTHER; transition accept; }
    state neighbour { packet.kind = NetKind.NEIGHBOUR; transition accept; }
    state later_fragment { packet.kind = NetKind.LATER_FRAGMENT; transition accept; }
    state ip { packet.kind = NetKind.IP; transition accept; }
}
