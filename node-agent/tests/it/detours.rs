//! Pods' interfaces that are no veths. The pod `web` is 10.0.0.1 on such an interface, and `far` is 10.0.0.2.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::process::Command;
use std::thread;
use std::time::Duration;

use p4k_datapath::sandbox::Namespace;
use serde_json::json;

use crate::node::{BLOCKED, TestNode, ip, name, pod_ports};
use crate::pods::{admit, attachment};

const PATIENCE: Duration = Duration::from_secs(60);

/// A link from the node's `lan` to `far`. Both ends finish and verify checksums, as NICs would.
const LAN: &str = "
    ip link add lan up type veth peer eth0 netns far
    ethtool -K lan tx off rx off; ip netns exec far ethtool -K eth0 tx off rx off";

struct Rig {
    node: TestNode,
    web: Namespace,
    far: Namespace,
    interface: &'static str,
}

fn shell(script: &str) -> String {
    let output = Command::new("sh").args(["-ec", script]).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

impl Rig {
    /// `script` gives `web` its `interface`, and `far` an `eth0`. A second interface comes beside a veth.
    fn new(interface: &'static str, script: &str) -> Self {
        let mut node = TestNode::new();
        let [web, far] = ["web", "far"].map(|name| node.sandbox.namespace(name).unwrap());
        if interface != "eth0" {
            node.add_veth(&web, "web0", "eth0", [10, 9, 0, 1].into());
        }

        shell(script);
        shell(&format!("ip -n web link set {interface} up; ip -n far link set eth0 up"));
        web.add_address(interface, ip(1), 24).unwrap();
        far.add_address("eth0", ip(2), 24).unwrap();

        let status = if interface == "eth0" { ip(1) } else { [10, 9, 0, 1].into() };
        node.set_pod("web", &["guarded"], Some(status));
        Self { node, web, far, interface }
    }

    fn select(&mut self, traffic: &str) {
        let mut ports = pod_ports();
        ports[0]["podInterface"] = self.interface.into();
        ports[0]["traffic"] = traffic.into();
        self.node.release(&BLOCKED, ports);
    }

    fn set_default(&mut self, action: &str) {
        self.node
            .set_entries(json!({"pipeline": "filter", "table": "blocked", "default": {"action": action}}));
        self.node.reconcile();
    }

    /// Whether a datagram gets out of the pod, and whether one gets in, within `timeout` each.
    fn carries(&self, timeout: Duration) -> [bool; 2] {
        let bind =
            |namespace: &Namespace, last| namespace.run(|| UdpSocket::bind((ip(last), 0))).unwrap().unwrap();
        let [web, far] = [bind(&self.web, 1), bind(&self.far, 2)];

        [(&web, &far), (&far, &web)].map(|(from, to)| {
            to.set_read_timeout(Some(timeout)).unwrap();
            from.send_to(b"probe", to.local_addr().unwrap()).unwrap();
            to.recv(&mut [0; 8]).is_ok()
        })
    }

    /// Sends enough to make batches, and has it sent back.
    fn echo_tcp(&self) {
        let listener = self.far.run(|| TcpListener::bind((ip(2), 0))).unwrap().unwrap();
        let address = listener.local_addr().unwrap();
        let mut client = self.web.run(|| TcpStream::connect_timeout(&address, PATIENCE)).unwrap().unwrap();
        let (mut server, _) = listener.accept().unwrap();

        let sent: Vec<u8> = (0..1 << 20).map(|at| (at % 251) as u8).collect();
        let transfer = |from: &mut TcpStream, to: &mut TcpStream| {
            let mut received = vec![0; sent.len()];
            from.set_write_timeout(Some(PATIENCE)).unwrap();
            to.set_read_timeout(Some(PATIENCE)).unwrap();
            thread::scope(|scope| {
                scope.spawn(|| from.write_all(&sent).unwrap());
                to.read_exact(&mut received).unwrap();
            });
            assert!(received == sent);
        };
        transfer(&mut client, &mut server);
        transfer(&mut server, &mut client);
    }

    fn bytes_seen(&self) -> u64 {
        self.node.engine.datapath().stats(&name()).unwrap().bytes
    }

    /// What every kind of interface must do.
    fn assert_is_covered(mut self) {
        let brief = Duration::from_millis(200);
        assert_eq!(self.carries(PATIENCE), [true, true]);

        self.select("Both");
        self.node.reconcile();
        assert_eq!(admit(&mut self.node, &attachment("web", self.interface, "/run/netns/web", 1)), Ok(()));
        let report = self.node.report();
        assert_eq!((report.tc_ports, report.coverage.unwrap().covered, report.waiting), (1, 1, None));

        self.set_default("deny");
        assert_eq!(self.carries(brief), [false, false]);

        // A restart finds the detour as it was.
        self.node = self.node.restart();
        assert_eq!(self.carries(brief), [false, false]);
        self.node.engine.world.is_complete = true;
        self.set_default("NoAction");

        // A megabyte each way meets the pipeline once.
        let before = self.bytes_seen();
        self.echo_tcp();
        let seen = self.bytes_seen() - before;
        assert!((2 << 20..4 << 20).contains(&seen), "{seen}");

        self.select("FromPort");
        self.set_default("deny");
        assert!(!self.carries(brief)[0]);

        self.node.engine.world.pipelines.clear();
        self.node.reconcile();
        assert_eq!(self.carries(PATIENCE), [true, true]);
        let left = format!("ip link; ip -n web link; tc -n web filter show dev {} egress", self.interface);
        assert!(!shell(&left).contains("p4k"));
    }
}

fn on_lan(kind: &str) -> Rig {
    Rig::new("net1", &format!("{LAN}\nip link add link lan name net1 netns web type {kind}"))
}

#[test]
fn a_macvlan_meets_its_pipelines() {
    on_lan("macvlan mode bridge").assert_is_covered();
}

#[test]
fn a_detour_is_repaired_and_goes_with_its_pod() {
    let mut rig = on_lan("macvlan mode bridge");
    rig.select("Both");
    rig.set_default("NoAction");

    for damage in [
        "tc -n web qdisc del dev net1 clsact",
        "ip -n web link del $(ip -n web link | grep -o 'p4ku[0-9a-f]*')",
    ] {
        shell(damage);
        rig.set_default("NoAction");
        assert_eq!(rig.carries(PATIENCE), [true, true], "{damage}");
        rig.set_default("deny");
        assert_eq!(rig.carries(Duration::from_millis(200)), [false, false], "{damage}");
    }

    shell("ip link del web0");
    rig.node.reconcile();
    assert!(!shell("ip link").contains("p4kd"));
}

#[test]
fn an_interface_that_takes_no_filter_is_reported() {
    let mut rig = on_lan("macvlan mode bridge");
    shell("tc -n web qdisc add dev net1 ingress");
    rig.select("Both");

    let coverage = rig.node.reconcile().coverage.unwrap();

    assert!(coverage.uncovered[0].message.contains("net1: its ingress qdisc"), "{coverage:?}");
}

#[test]
#[ignore = "needs ipvlan, which the guests of `cargo xtask test --vm` have"]
fn an_ipvlan_meets_its_pipelines_unless_tc_cannot_see_its_frames() {
    on_lan("ipvlan mode l2").assert_is_covered();

    let mut rig = on_lan("ipvlan mode l3s");
    rig.select("Both");
    assert_eq!(rig.node.reconcile().coverage.unwrap().covered, 0);
}

/// To a pod, an SR-IOV function is a NIC like any other.
#[test]
#[ignore = "needs the last pair of NICs in the guests of `cargo xtask test --vm`"]
fn a_nic_meets_its_pipelines() {
    let script = "
        ip netns attach guest 1
        ip -n guest link set wire8-port netns web name net1
        ip -n guest link set wire8-host netns far name eth0";

    Rig::new("net1", script).assert_is_covered();
}

/// The node routes for the pod, and neither end of the pair has a MAC address, as under Cilium.
#[test]
#[ignore = "needs netkit, which the 6.12 guest of `cargo xtask test --vm` has"]
fn a_pod_on_netkit_meets_its_pipelines() {
    let script = format!(
        "{LAN}
         ip link add lxc up type netkit; ip link set nk0 netns web name eth0; ip -n web link set eth0 up
         ip route add 10.0.0.1 dev lxc; ip address add 10.0.0.3/24 dev lan
         echo 1 >/proc/sys/net/ipv4/ip_forward; echo 1 >/proc/sys/net/ipv4/conf/lan/proxy_arp"
    );

    Rig::new("eth0", &script).assert_is_covered();
}
