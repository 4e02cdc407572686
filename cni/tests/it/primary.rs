//! The plugin as the primary CNI, on real network namespaces. These tests need root, and `host-local` on the PATH.

use std::io::{ErrorKind, Write};
use std::os::unix::net::UnixListener;
use std::process::{Child, Command, Stdio};
use std::{env, fs};

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use p4k_cni::protocol::{self, Reply, Request};
use p4k_cni::{Installation, Settings};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::plugin::finish;

/// p4k's own pods do not wait, so most tests need no agent.
const OWN_POD: &str = "K8S_POD_NAMESPACE=p4k-system;K8S_POD_NAME=p4k-test";
const WEB: &str = "K8S_POD_NAMESPACE=shop;K8S_POD_NAME=web";

/// A node in namespaces of the test's own. Its containers `a`, `b` and `c` have network namespaces of those names.
struct TestNode {
    root: TempDir,
    installation: Installation,
    config: Value,
}

impl TestNode {
    fn new(version: &str) -> Self {
        unshare(CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWNET).unwrap();
        mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_PRIVATE, None::<&str>).unwrap();
        mount(Some("tmpfs"), "/run", Some("tmpfs"), MsFlags::empty(), None::<&str>).unwrap();
        shell("echo 1 > /proc/sys/net/ipv4/ip_forward; for name in a b c; do ip netns add $name; done");

        let (root, installation) = crate::node();
        let socket = root.path().join("cni.sock");
        installation
            .configure(&Settings { socket, own_namespace: "p4k-system".into(), ..Settings::default() })
            .unwrap();
        installation.copy_plugin().unwrap();

        let path = env::var_os("PATH").unwrap();
        let found =
            env::split_paths(&path).map(|folder| folder.join("host-local")).find(|file| file.exists());
        assert!(found.is_some(), "host-local is not on the PATH");
        std::os::unix::fs::symlink(found.unwrap(), installation.bin_dir.join("host-local")).unwrap();

        let ranges = json!([[{"subnet": "10.244.1.0/24"}], [{"subnet": "fd00:1::/64"}]]);
        let ipam = json!({"type": "host-local", "dataDir": root.path().join("leases"), "ranges": ranges});
        let config = json!({"cniVersion": version, "name": "p4k", "type": "p4k-cni", "mtu": 1400, "routeMTU": 1350, "ipam": ipam});
        Self { root, installation, config }
    }

    fn start(&self, verb: &str, container: &str, pod: &str) -> Child {
        let mut plugin = Command::new(self.installation.bin_dir.join("p4k-cni"));
        plugin.env("CNI_COMMAND", verb).env("CNI_PATH", &self.installation.bin_dir);
        if !container.is_empty() {
            plugin.envs([("CNI_CONTAINERID", container), ("CNI_IFNAME", "eth0")]);
            plugin.env("CNI_NETNS", format!("/run/netns/{container}"));
            plugin.env("CNI_ARGS", format!("IgnoreUnknown=1;{pod}"));
        }

        let mut child = loop {
            match plugin.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn() {
                // Another test forked while the installer had the file open, and has not run its program yet.
                Err(error) if error.kind() == ErrorKind::ExecutableFileBusy => std::thread::yield_now(),
                child => break child.unwrap(),
            }
        };
        child.stdin.take().unwrap().write_all(self.config.to_string().as_bytes()).unwrap();
        child
    }

    fn run(&self, verb: &str, container: &str) -> Result<Value, Value> {
        finish(self.start(verb, container, OWN_POD))
    }

    /// Plays the agent for one request about the pod `shop/web`.
    fn answer(&self, verb: &str, container: &str, reply: &Reply) -> (Request, Result<Value, Value>) {
        let socket = self.root.path().join("cni.sock");
        let listener = UnixListener::bind(&socket).unwrap();
        let plugin = self.start(verb, container, WEB);

        let (mut stream, _) = listener.accept().unwrap();
        let request = protocol::receive(&stream).unwrap();
        stream.write_all(&protocol::encode(reply).unwrap()).unwrap();
        fs::remove_file(socket).unwrap();
        (request, finish(plugin))
    }

    /// How many veths the node has, and how many addresses are given out.
    fn in_use(&self) -> (usize, usize) {
        let files = fs::read_dir(self.root.path().join("leases/p4k")).into_iter().flatten();
        let names = files.map(|file| file.unwrap().file_name().into_string().unwrap());

        let leases = names.filter(|name| name.parse::<std::net::IpAddr>().is_ok()).count();
        (shell("ip -o link show type veth").lines().count(), leases)
    }
}

fn shell(script: &str) -> String {
    let output = Command::new("sh").args(["-ec", script]).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn assert_prints(script: &str, parts: &[&str]) {
    let output = shell(script);
    assert!(parts.iter().all(|part| output.contains(part)), "{script}: expected {parts:?} in {output}");
}

#[test]
fn a_pod_gets_its_addresses_gateway_and_routes_in_every_version() {
    for version in ["0.3.1", "0.4.0", "1.0.0", "1.1.0"] {
        let node = TestNode::new(version);
        let (request, result) = node.answer("ADD", "a", &Reply::Done);
        let ips = ["10.244.1.2", "fd00:1::2"].map(|ip| ip.parse::<std::net::IpAddr>().unwrap());
        assert!(matches!(request, Request::Add(attachment) if attachment.ips == ips));

        let result = result.unwrap();
        assert_eq!(result["cniVersion"], version);
        assert_eq!(result["interfaces"][1]["sandbox"], "/run/netns/a");
        assert_eq!(result["ips"][1]["address"], "fd00:1::2/128");
        assert_eq!(result["ips"][1]["version"] == "6", version.starts_with('0'));

        assert_prints(
            "ip -n a address show eth0",
            &["mtu 1400", "10.244.1.2/32", "fd00:1::2/128 scope global nodad"],
        );
        assert_prints("ip -n a route", &["default via 10.244.1.1 dev eth0", "mtu 1350"]);
        assert_prints("ip -n a -6 route", &["default via fd00:1::1 dev eth0", "mtu 1330"]);
        assert_eq!(shell("ip -n a neighbour").matches("02:70:34:6b:00:01 PERMANENT").count(), 2);

        let veth = result["interfaces"][0]["name"].as_str().unwrap();
        assert_prints(&format!("ip link show {veth}"), &["state UP", "02:70:34:6b:00:01", "mtu 1400"]);
        assert_eq!(shell("ip -o address; ip route"), "");
        let settings =
            format!("cd /proc/sys/net; cat ipv4/conf/{veth}/forwarding ipv6/conf/{veth}/disable_ipv6");
        assert_eq!(shell(&settings), "0\n1\n");
    }
}

#[test]
fn a_failed_add_leaves_nothing_and_a_repeated_one_harms_nothing() {
    let mut node = TestNode::new("1.0.0");
    let (_, refused) = node.answer("ADD", "a", &Reply::Failed { reason: "no".into() });
    assert_eq!(refused.unwrap_err()["code"], 11);
    assert_eq!(node.run("ADD", "missing").unwrap_err()["code"], 4);
    assert_eq!(node.in_use(), (0, 0));

    // This subnet has room for one pod.
    node.config["ipam"]["ranges"][0][0]["subnet"] = "10.244.1.0/30".into();
    node.run("ADD", "a").unwrap();
    assert_eq!(node.run("ADD", "a").unwrap_err()["msg"], "the interface exists already");
    assert_eq!(node.run("ADD", "b").unwrap_err()["msg"], "the IPAM plugin failed");
    assert_eq!(node.in_use(), (1, 2));
}

#[test]
fn del_can_be_repeated_and_needs_no_namespace() {
    let node = TestNode::new("1.1.0");
    node.run("ADD", "a").unwrap();
    node.run("ADD", "b").unwrap();
    shell("ip netns delete b");

    for container in ["a", "a", "b", "b", "c"] {
        assert_eq!(node.run("DEL", container), Ok(Value::Null));
    }
    assert_eq!(node.in_use(), (0, 0));
}

#[test]
fn check_notices_what_is_gone() {
    let mut node = TestNode::new("1.1.0");
    for (container, damage, complaint) in [
        ("a", "address del 10.244.1.2/32 dev eth0", "the address 10.244.1.2 is missing"),
        ("b", "-6 route del default", "the route via fd00:1::1 is missing"),
        ("c", "neighbour del 10.244.1.1 dev eth0", "the neighbour 10.244.1.1 is missing"),
    ] {
        node.config["prevResult"] = Value::Null;
        node.config["prevResult"] = node.run("ADD", container).unwrap();
        assert!(matches!(
            node.answer("CHECK", container, &Reply::Done),
            (Request::Check(_), Ok(Value::Null))
        ));

        shell(&format!("ip -n {container} {damage}"));
        assert_eq!(node.run("CHECK", container).unwrap_err()["details"], complaint);
    }
}

#[test]
fn gc_frees_only_what_the_runtime_has_forgotten() {
    let mut node = TestNode::new("1.1.0");
    for container in ["a", "b", "c"] {
        node.run("ADD", container).unwrap();
    }
    shell("ip link add other type veth");
    assert_eq!(node.run("GC", "").unwrap_err()["code"], 7);
    assert_eq!(node.in_use(), (5, 6));

    shell("ip netns delete c");
    node.config["cni.dev/valid-attachments"] = json!([{"containerID": "a", "ifname": "eth0"}]);
    assert_eq!(node.run("GC", ""), Ok(Value::Null));
    assert_eq!(node.in_use(), (3, 2));
    assert_prints("ip -n a address show eth0", &["10.244.1.2/32"]);
}

#[test]
fn status_needs_the_agent_and_the_ipam_plugin() {
    let node = TestNode::new("1.1.0");
    assert_eq!(node.answer("STATUS", "", &Reply::Done).1, Ok(Value::Null));
    assert_eq!(node.run("STATUS", "").unwrap_err()["code"], 50);

    fs::remove_file(node.installation.bin_dir.join("host-local")).unwrap();
    let error = node.run("STATUS", "").unwrap_err();
    assert_eq!((&error["code"], &error["msg"]), (&json!(50), &json!("no IPAM plugin")));
}

#[test]
fn a_bad_configuration_is_refused() {
    let mut node = TestNode::new("1.0.0");
    let good = node.config.clone();

    for (pointer, bad) in [
        ("/mtu", json!(0)),
        ("/routeMTU", json!(1401)),
        ("/name", json!("a/b")),
        ("/ipam/type", json!("a/b")),
    ] {
        node.config = good.clone();
        *node.config.pointer_mut(pointer).unwrap() = bad;
        assert_eq!(node.run("ADD", "a").unwrap_err()["code"], 7, "{pointer}");
    }
    assert_eq!(node.in_use(), (0, 0));
}
