//! Real sockets through the examples that run on host interfaces.

use std::net::{IpAddr, Ipv4Addr};

use p4k_datapath::sandbox::{Namespace, Sandbox};

use crate::run::{FOLDER, Run};
use crate::traffic::{assert_no_bad_checksums, echo_tcp, echo_udp, shell, splits_of_established_tcp};

pub const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples");
const NAT: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 51, 100, 1));
const FAR: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 51, 100, 2));

/// near ── the pipeline's machine ── wire ── far
///
/// Every offload is as Linux sets it, except in `wire`. That bridge stands for a real link: it completes each
/// checksum in software, so that the receiver verifies it.
struct Topology {
    near: Namespace,
    far: Namespace,
    _wire: Namespace,
    sandbox: Sandbox,
}

impl Topology {
    fn new(near_interface: &str, far_interface: &str) -> Self {
        let sandbox = Sandbox::enter().unwrap();
        let [near, wire, far] = ["near", "wire", "far"].map(|name| sandbox.namespace(name).unwrap());
        sandbox.veth_into(near_interface, &near, "eth0").unwrap();
        sandbox.veth_into(far_interface, &wire, "left").unwrap();

        shell(&format!(
            "ip -n wire link add right mtu 1550 type veth peer eth0 mtu 1550 netns far
             ip -n wire link add bridge up type bridge
             for side in left right; do
                 ip -n wire link set $side mtu 1550 master bridge up
                 ip netns exec wire ethtool -K $side tx off
             done
             ip link set {far_interface} address 02:00:00:00:00:03 mtu 1550
             ip address add 198.51.100.1/24 dev {far_interface}
             ip -n far link set eth0 address 02:00:00:00:00:04 up
             ip -n far address add 198.51.100.2/24 dev eth0
             ip -n near address add 10.0.0.2/24 dev eth0"
        ));

        Self { near, far, _wire: wire, sandbox }
    }

    fn for_nat() -> Self {
        let topology = Self::new("inside", "outside");
        shell(
            "ip address add 10.0.0.1/24 dev inside
             ip -n near route add default via 10.0.0.1
             ip -n far link set eth0 mtu 1500",
        );
        topology
    }

    /// Asserts that no GSO batch is split. This applies only to TC, since XDP sees no batches.
    fn assert_whole_batches(&self, far_address: IpAddr) {
        if !shell("ip link").contains("xdp") {
            assert_eq!(splits_of_established_tcp(&self.near, &self.far, far_address), 0);
        }
    }

    /// A further host, `subnet`.2, behind `router`, which forwards it no packet larger than `mtu`.
    ///
    /// The limit is on the router's route, so the host cannot tell its peers of it in TCP's handshake.
    fn host_behind(&self, router: &str, name: &str, subnet: &str, mtu: u32) -> Namespace {
        let host = self.sandbox.namespace(name).unwrap();
        shell(&format!(
            "ip -n {router} link add eth1 up type veth peer eth0 netns {name}
             ip -n {name} link set eth0 up
             ip -n {name} address add {subnet}.2/24 dev eth0
             ip -n {name} route add default via {subnet}.1
             ip -n {router} address add {subnet}.1/24 dev eth1
             ip -n {router} route add {subnet}.2 dev eth1 mtu lock {mtu}
             ip netns exec {router} sh -c 'echo 1 > /proc/sys/net/ipv4/ip_forward'"
        ));
        host
    }
}

/// Runs `check` with the example as written, and then in XDP.
fn in_both_modes(example: &str, check: impl Fn()) {
    shell(&format!("cp -r '{EXAMPLES}/{example}' {FOLDER}"));
    let run = Run::start();
    run.expect("ready");
    check();

    shell(&format!("sed -i 's/^  source:/  mode: XDP\\n&/' {FOLDER}/pipeline.yaml"));
    run.expect("ready");
    assert!(shell("ip link").contains("xdp"));
    check();

    for host in ["near", "far"] {
        assert_no_bad_checksums(host);
    }
}

#[test]
fn nat_carries_bulk_tcp_in_whole_batches() {
    let topology = Topology::for_nat();
    in_both_modes("nat", || {
        assert_eq!(echo_tcp(&topology.near, &topology.far, FAR), NAT);
        topology.assert_whole_batches(FAR);
    });
}

#[test]
fn nat_carries_fragments_both_ways() {
    let topology = Topology::for_nat();
    in_both_modes("nat", || {
        // The smallest datagram that needs two fragments, an ordinary one, and the largest.
        for bytes in [1473, 4000, 65_507] {
            assert_eq!(echo_udp(&topology.near, &topology.far, FAR, bytes), NAT);
        }
    });
}

/// client ── near ── the NAT ── far ── server
#[test]
fn hosts_on_both_sides_of_the_nat_discover_the_path_mtu() {
    let topology = Topology::for_nat();
    let client = topology.host_behind("near", "client", "10.0.1", 1200);
    let server = topology.host_behind("far", "server", "203.0.113", 1300);

    in_both_modes("nat", || {
        shell("ip -n client route flush cache; ip -n server route flush cache");
        let paths = [("client", "203.0.113.2", "mtu 1300"), ("server", "198.51.100.1", "mtu 1200")];
        let route = |host, destination| shell(&format!("ip -n {host} route get {destination}"));
        for (host, destination, _) in paths {
            assert!(!route(host, destination).contains("mtu"), "{host} knows the MTU beforehand");
        }

        assert_eq!(echo_tcp(&client, &server, [203, 0, 113, 2].into()), NAT);

        for (host, destination, mtu) in paths {
            let route = route(host, destination);
            assert!(route.contains(mtu), "{host}: {route}");
            assert_no_bad_checksums(host);
        }
    });
}

#[test]
fn vxlan_carries_bulk_tcp_to_linuxs_own_endpoint() {
    let topology = Topology::new("local", "underlay");
    shell(
        "ip -n far link add tunnel up type vxlan id 42 local 198.51.100.2 remote 198.51.100.1 dstport 4789 dev eth0
         ip -n far address add 10.0.0.3/24 dev tunnel",
    );
    in_both_modes("vxlan", || {
        assert_eq!(
            echo_tcp(&topology.near, &topology.far, [10, 0, 0, 3].into()),
            IpAddr::from([10, 0, 0, 2])
        );
        topology.assert_whole_batches([10, 0, 0, 3].into());
    });
}
