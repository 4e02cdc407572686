resources: [../arp-proxy, ../learning-switch, ../firewall, ../router, wiring.yaml]
