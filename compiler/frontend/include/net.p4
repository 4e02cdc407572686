// A library for programs that handle IP. Include it after the architecture; with none, it includes PSA.
// What a program does not call costs nothing at run time.
#ifndef __P4K_NET_P4__
#define __P4K_NET_P4__

#include <p4k.p4>
#include <p4k/net/headers.p4>
#include <p4k/net/packet.p4>
#include <p4k/net/parser.p4>
#include <p4k/net/checksums.p4>
#include <p4k/net/rewrite.p4>
#include <p4k/net/ports.p4>
#include <p4k/net/fragments.p4>
#include <p4k/net/connections.p4>
#include <p4k/net/firewall.p4>
#include <p4k/net/forwarding.p4>

#ifdef __PSA_P4__
#include <p4k/ingress_only.p4>

// Declares `main` for a PSA program that is only an ingress control, on `net_headers_t` and `net_packet_t`.
#define NET_MAIN(INGRESS) \
    parser NetIngressParser( \
        packet_in pkt, out net_headers_t hdr, inout net_packet_t packet, \
        in psa_ingress_parser_input_metadata_t istd, in empty_t resubmit, in empty_t recirculate) { \
        state start { NetParser.apply(pkt, hdr, packet); transition accept; } \
    } \
    P4K_INGRESS_ONLY(net_headers_t, net_packet_t, NetIngressParser(), INGRESS)
#endif

#endif
