// Functions between ports 1 and 2. Define one of ARP_PROXY, SWITCH, FIREWALL and ROUTER, or all to merge them.
#ifdef ARP_PROXY
#define PARSE_ARP
#endif
#if defined(FIREWALL) || defined(ROUTER)
#define PARSE_IPV4
#endif
#ifdef FIREWALL
#define PARSE_PORTS
#endif
#include "common.p4"

INGRESS {
    action forward(PortId_t port) { send_to_port(ostd, port); }
#ifdef ARP_PROXY
    action answer(bit<48> mac) {
        bit<32> wanted = hdr.arp.target_ip;
        hdr.ethernet.dst = hdr.ethernet.src;
        hdr.ethernet.src = mac;
        hdr.arp.operation = 2;
        hdr.arp.target_mac = hdr.arp.sender_mac;
        hdr.arp.target_ip = hdr.arp.sender_ip;
        hdr.arp.sender_mac = mac;
        hdr.arp.sender_ip = wanted;
        forward(istd.ingress_port);
        exit;
    }
    table neighbours { key = { hdr.arp.target_ip: exact; } actions = { answer; } }
#endif
#ifdef SWITCH
    table stations { key = { hdr.ethernet.dst: exact; } actions = { forward; } }
#endif
#ifdef FIREWALL
    action deny() { ingress_drop(ostd); exit; }
    table rules {
        key = {
            hdr.ipv4.src: ternary; hdr.ipv4.dst: ternary; hdr.ipv4.protocol: ternary;
            hdr.l4.src: ternary; hdr.l4.dst: ternary;
        }
        actions = { deny; }
    }
#endif
#ifdef ROUTER
    action route(PortId_t port, bit<48> mac) { hdr.ethernet.dst = mac; age(hdr.ipv4); forward(port); }
    table routes { key = { hdr.ipv4.dst: lpm; } actions = { route; } }
#endif
    apply {
        forward((PortId_t) ((PortIdUint_t) istd.ingress_port ^ 3));
#ifdef ARP_PROXY
        if (hdr.arp.isValid() && hdr.arp.operation == 1) { neighbours.apply(); }
#endif
#ifdef SWITCH
        stations.apply();
#endif
#ifdef FIREWALL
        if (hdr.l4.isValid()) { rules.apply(); }
#endif
#ifdef ROUTER
        if (hdr.ipv4.isValid()) { routes.apply(); }
#endif
    }
}

#include "main.p4"
