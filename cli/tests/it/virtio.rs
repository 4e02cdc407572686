//! The router and VXLAN examples on a real driver, in the guest of `cargo xtask test --vm`.
//!
//! near ── wire ── the pipeline's machine ── wire ── far
//!
//! Each wire joins two virtio-net devices. Both send TCP in batches with partial checksums, and the pipeline's end
//! receives them so. The host's end takes no offloads, so its stack verifies every checksum.

use std::fs;
use std::net::IpAddr;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use p4k_datapath::sandbox::{Namespace, Sandbox};

use crate::examples::EXAMPLES;
use crate::lab::{edit, json};
use crate::run::{FOLDER, Run};
use crate::traffic::{assert_no_bad_checksums, echo_tcp, echo_udp, shell};

/// Compiling under emulation can take minutes.
const START_TIMEOUT: Duration = Duration::from_secs(600);

/// The example's own manifest selects pods.
const ROUTER: &str = "\
apiVersion: p4k.dev/v1alpha1
kind: P4Pipeline
metadata: {name: router}
spec:
  source:
    configMap: {name: router}
  ports: [{name: left, hostInterface: left}, {name: right, hostInterface: right}]
---
apiVersion: p4k.dev/v1alpha1
kind: TableEntry
metadata: {name: routes}
spec:
  pipeline: router
  table: routes
  entries:
    - match: {dst: 10.0.0.2/32}
      action: forward
      params: {port: $(port.left), mac: '02:00:00:00:00:01'}
    - match: {dst: 198.51.100.2/32}
      action: forward
      params: {port: $(port.right), mac: '02:00:00:00:00:04'}
";

struct VirtioTopology {
    near: Namespace,
    far: Namespace,
    ports: [&'static str; 2],
}

impl VirtioTopology {
    /// With the example's files in place, and its two `ports` towards `near` and `far`.
    fn new(example: &str, ports: [&'static str; 2]) -> Self {
        let wires = [unused_wire(), unused_wire()];
        let sandbox = Sandbox::enter().unwrap();
        let near = sandbox.namespace("near").unwrap();
        let far = sandbox.namespace("far").unwrap();

        shell("ip netns attach guest 1; ip netns attach machine $$");
        for ((wire, port), host) in wires.iter().zip(ports).zip(["near", "far"]) {
            shell(&format!(
                "ip -n guest link set {wire}-port netns machine name {port}
                 ip -n guest link set {wire}-host netns {host} name eth0"
            ));
            assert_eq!(
                negotiated_offloads("machine", port),
                ["CSUM", "GUEST_CSUM", "GUEST_TSO4", "HOST_TSO4"]
            );
            assert_eq!(negotiated_offloads(host, "eth0"), ["CSUM", "HOST_TSO4"]);
        }

        let [near_port, far_port] = ports;
        shell(&format!(
            "ip -n near link set eth0 address 02:00:00:00:00:01 up
             ip link set {near_port} address 02:00:00:00:00:02 up
             ip link set {far_port} address 02:00:00:00:00:03 up
             ip -n far link set eth0 address 02:00:00:00:00:04 up
             ip -n near address add 10.0.0.2/24 dev eth0
             ip address add 198.51.100.1/24 dev {far_port}
             ip -n far address add 198.51.100.2/24 dev eth0
             cp -r '{EXAMPLES}/{example}' {FOLDER}"
        ));
        Self { near, far, ports }
    }

    fn carries_tcp_and_udp(&self, mode: &str, server: IpAddr) {
        edit("pipeline.yaml", "  source:", &format!("  mode: {mode}\n  source:"));
        let run = Run::start();
        run.expect_within(START_TIMEOUT, "ready");
        self.assert_mode(mode);

        let client = IpAddr::from([10, 0, 0, 2]);
        assert_eq!(echo_tcp(&self.near, &self.far, server), client);
        // An odd length, a full frame, and fragments.
        for bytes in [1, 1472, 4000] {
            assert_eq!(echo_udp(&self.near, &self.far, server, bytes), client);
        }

        for host in ["near", "far"] {
            assert_no_bad_checksums(host);
        }
    }

    fn assert_mode(&self, mode: &str) {
        let status = json("p4k status");
        let ports = status[0]["ports"].as_array().unwrap();
        let modes: Vec<_> = ports.iter().map(|port| &port["mode"]).collect();
        assert_eq!(modes, [mode; 2], "{status:#}");

        for port in self.ports {
            let driver = shell(&format!("ethtool -i {port}"));
            assert!(driver.contains("driver: virtio_net"), "{driver}");

            // XDP outside the driver would be `xdpgeneric`.
            let link = shell(&format!("ip link show {port}"));
            assert_eq!(link.contains(" xdp "), mode == "XDP", "{link}");
        }
    }
}

/// A pair of NICs that no test has used, since a NIC keeps the settings that a test gave it.
fn unused_wire() -> String {
    static TAKEN: AtomicUsize = AtomicUsize::new(0);

    let wire = format!("wire{}", TAKEN.fetch_add(1, Ordering::Relaxed));
    let is_there = Path::new(&format!("/sys/class/net/{wire}-port")).exists();
    assert!(is_there, "there is no {wire}; `cargo xtask test --vm` makes two wires for each of these tests");
    wire
}

/// The virtio features of a NIC, where `GUEST` means receiving. ethtool would not do: it shows receive checksums as
/// on even where the device has none.
fn negotiated_offloads(namespace: &str, nic: &str) -> Vec<&'static str> {
    let bits = shell(&format!("ip netns exec {namespace} cat /sys/class/net/{nic}/device/features"));
    let offloads = [(0, "CSUM"), (1, "GUEST_CSUM"), (7, "GUEST_TSO4"), (11, "HOST_TSO4")];
    offloads.into_iter().filter(|(bit, _)| bits.as_bytes()[*bit] == b'1').map(|(_, name)| name).collect()
}

fn router_carries_tcp_and_udp(mode: &str) {
    let topology = VirtioTopology::new("router", ["left", "right"]);
    fs::write(format!("{FOLDER}/pipeline.yaml"), ROUTER).unwrap();

    // The machine answers ARP, and must leave the routing to the pipeline.
    shell(
        "echo 0 > /proc/sys/net/ipv4/ip_forward
         ip address add 10.0.0.1/24 dev left
         ip -n near route add default via 10.0.0.1
         ip -n far route add default via 198.51.100.1",
    );

    topology.carries_tcp_and_udp(mode, [198, 51, 100, 2].into());
}

fn vxlan_carries_tcp_and_udp(mode: &str) {
    let topology = VirtioTopology::new("vxlan", ["local", "underlay"]);
    shell(
        "ip link set underlay mtu 1550
         ip -n far link set eth0 mtu 1550
         ip -n far link add tunnel up type vxlan id 42 local 198.51.100.2 remote 198.51.100.1 dstport 4789 dev eth0
         ip -n far address add 10.0.0.3/24 dev tunnel",
    );

    topology.carries_tcp_and_udp(mode, [10, 0, 0, 3].into());
}

#[test]
#[ignore = "needs the virtio-net devices of `cargo xtask test --vm`"]
fn router_in_native_xdp() {
    router_carries_tcp_and_udp("XDP");
}

#[test]
#[ignore = "needs the virtio-net devices of `cargo xtask test --vm`"]
fn router_in_tc() {
    router_carries_tcp_and_udp("TC");
}

#[test]
#[ignore = "needs the virtio-net devices of `cargo xtask test --vm`"]
fn vxlan_in_native_xdp() {
    vxlan_carries_tcp_and_udp("XDP");
}

#[test]
#[ignore = "needs the virtio-net devices of `cargo xtask test --vm`"]
fn vxlan_in_tc() {
    vxlan_carries_tcp_and_udp("TC");
}
