//! Running the plugin as a container runtime does, with the test in the place of the agent.

use std::io::{ErrorKind, Write};
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use p4k_cni::protocol::{self, Attachment, AttachmentId, Pod, Reply, Request};
use p4k_cni::{Installation, Settings};
use serde_json::{Value, json};
use tempfile::TempDir;

/// A node with the plugin installed, and pipelines in `shop` and `p4k-system`.
struct TestNode {
    root: TempDir,
    installation: Installation,
}

impl TestNode {
    fn new() -> Self {
        let (root, installation) = crate::node();
        let node = Self { root, installation };

        let namespaces = ["shop".into(), "p4k-system".into()].into();
        let settings = Settings {
            socket: node.socket(),
            own_namespace: "p4k-system".into(),
            namespaces,
            ..Settings::default()
        };
        node.installation.configure(&settings).unwrap();
        node.installation.install().unwrap();
        node
    }

    fn socket(&self) -> PathBuf {
        self.root.path().join("cni.sock")
    }

    fn start(&self, verb: &str, pod: PodName, config: &str) -> Child {
        let PodName { namespace, name } = pod;
        let mut plugin = Command::new(self.installation.bin_dir.join("p4k-cni"));
        plugin
            .envs([("CNI_COMMAND", verb), ("CNI_CONTAINERID", "c1"), ("CNI_IFNAME", "net1")])
            .env("CNI_NETNS", "/var/run/netns/one")
            .env("CNI_ARGS", format!("IgnoreUnknown=1;K8S_POD_NAMESPACE={namespace};K8S_POD_NAME={name}"))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());

        let mut child = loop {
            match plugin.spawn() {
                // Another test forked while the installer had the file open, and has not run its program yet.
                Err(error) if error.kind() == ErrorKind::ExecutableFileBusy => std::thread::yield_now(),
                child => break child.unwrap(),
            }
        };

        child.stdin.take().unwrap().write_all(config.as_bytes()).unwrap();
        child
    }

    fn run(&self, verb: &str, pod: PodName, config: &Value) -> Result<Value, Value> {
        finish(self.start(verb, pod, &config.to_string()))
    }

    /// Plays the agent for one request. For ADD it listens only after the plugin has started, which must retry.
    fn answer(&self, verb: &str, config: &Value, reply: &Reply) -> (Request, Result<Value, Value>) {
        let listen = || UnixListener::bind(self.socket()).unwrap();
        let _ = std::fs::remove_file(self.socket());
        let early = (verb != "ADD").then(listen);
        let plugin = self.start(verb, WEB, &config.to_string());

        let (mut stream, _) = early.unwrap_or_else(listen).accept().unwrap();
        let request = protocol::receive(&stream).unwrap();
        stream.write_all(&protocol::encode(reply).unwrap()).unwrap();
        (request, finish(plugin))
    }
}

#[derive(Clone, Copy, Debug)]
struct PodName {
    namespace: &'static str,
    name: &'static str,
}

const WEB: PodName = PodName { namespace: "shop", name: "web" };
const OPERATOR: PodName = PodName { namespace: "p4k-system", name: "p4k-operator-1" };

pub fn finish(plugin: Child) -> Result<Value, Value> {
    let output = plugin.wait_with_output().unwrap();
    let printed = serde_json::from_slice(&output.stdout).unwrap_or_default();
    if output.status.success() { Ok(printed) } else { Err(printed) }
}

fn config(version: &str) -> Value {
    json!({"cniVersion": version, "name": "pods", "type": "p4k-cni", "prevResult": {
        "cniVersion": version,
        "interfaces": [{"name": "veth1"}, {"name": "net1", "sandbox": "/n"}, {"name": "eth0", "sandbox": "/n"}],
        "ips": [
            {"interface": 1, "address": "10.0.0.2/24"},
            {"interface": 2, "address": "10.9.0.2/24"},
            {"address": "2001:db8::2/64"},
        ],
        "dns": {"nameservers": ["10.0.0.10"]},
    }})
}

fn id() -> AttachmentId {
    AttachmentId { container_id: "c1".into(), interface: "net1".into() }
}

#[test]
fn add_asks_the_agent_and_passes_the_result_on_in_every_version() {
    let node = TestNode::new();
    let attachment = Attachment {
        id: id(),
        network: "pods".into(),
        pod: Pod { namespace: "shop".into(), name: "web".into(), uid: None },
        netns: "/var/run/netns/one".into(),
        ips: vec!["10.0.0.2".parse().unwrap(), "2001:db8::2".parse().unwrap()],
    };

    for version in ["0.3.1", "0.4.0", "1.0.0", "1.1.0"] {
        let config = config(version);
        let expected = (Request::Add(attachment.clone()), Ok(config["prevResult"].clone()));
        assert_eq!(node.answer("ADD", &config, &Reply::Done), expected);
    }

    let checked = node.answer("CHECK", &config("0.4.0"), &Reply::Done);
    assert_eq!(checked, (Request::Check(attachment), Ok(Value::Null)));
}

#[test]
fn the_agents_refusal_stops_the_pod_and_says_why() {
    let refusal = Reply::Failed { reason: "guard has not compiled".into() };
    let error = TestNode::new().answer("ADD", &config("0.4.0"), &refusal).1.unwrap_err();
    assert_eq!((&error["cniVersion"], &error["code"]), (&json!("0.4.0"), &json!(11)));
    assert_eq!(error["details"], "guard has not compiled");
}

#[test]
fn other_pods_and_our_own_start_with_no_agent() {
    let node = TestNode::new();
    let config = config("1.1.0");

    for pod in
        [PodName { namespace: "elsewhere", name: "web" }, OPERATOR, PodName { namespace: "", name: "" }]
    {
        assert_eq!(node.run("ADD", pod, &config), Ok(config["prevResult"].clone()), "{pod:?}");
    }

    for verb in ["DEL", "GC", "STATUS"] {
        assert_eq!(node.run(verb, WEB, &config), Ok(Value::Null), "{verb}");
    }

    let versions = node.run("VERSION", WEB, &json!({"cniVersion": "1.0.0"})).unwrap();
    assert_eq!(versions["supportedVersions"], json!(["0.3.0", "0.3.1", "0.4.0", "1.0.0", "1.1.0"]));
}

#[test]
fn del_and_gc_tell_the_agent() {
    let node = TestNode::new();
    let mut config = config("1.1.0");
    assert_eq!(node.answer("DEL", &config, &Reply::Done).0, Request::Del(id()));

    config["cni.dev/valid-attachments"] = json!([{"containerID": "c1", "ifname": "net1"}]);
    let collected = Request::Gc { network: "pods".into(), valid: vec![id()] };
    assert_eq!(node.answer("GC", &config, &Reply::Done).0, collected);
}

#[test]
fn bad_input_gets_the_specifications_error_codes() {
    let node = TestNode::new();
    let mut bad_address = config("1.0.0");
    bad_address["prevResult"]["ips"][0]["address"] = "10.0.0".into();
    let cases = [
        ("ADD", config("0.2.0").to_string(), 1),
        ("CHECK", config("0.3.1").to_string(), 1),
        ("GC", config("1.0.0").to_string(), 1),
        ("LAUNCH", config("1.0.0").to_string(), 4),
        ("ADD", "{".into(), 6),
        ("ADD", format!("{{\"cniVersion\": \"1.0.0\", \"prevResult\": {{\"a\": {}", "[".repeat(50_000)), 6),
        ("ADD", bad_address.to_string(), 6),
        ("ADD", json!({"cniVersion": "1.0.0", "name": "pods"}).to_string(), 7),
    ];

    for (verb, input, code) in cases {
        assert_eq!(finish(node.start(verb, WEB, &input)).unwrap_err()["code"], code, "{verb} {input:.80}");
    }
}

#[test]
fn a_platform_pipeline_holds_every_namespace_that_it_does_not_spare() {
    let node = TestNode::new();
    let config = config("1.0.0");
    let settings = Settings {
        socket: node.socket(),
        own_namespace: "p4k-system".into(),
        all_namespaces_except: Some(["kube-system".into()].into()),
        ..Settings::default()
    };
    node.installation.configure(&settings).unwrap();

    for pod in [PodName { namespace: "kube-system", name: "dns" }, OPERATOR] {
        assert_eq!(node.run("ADD", pod, &config), Ok(config["prevResult"].clone()), "{pod:?}");
    }

    let refusal = Reply::Failed { reason: "not yet".into() };
    assert_eq!(node.answer("ADD", &config, &refusal).1.unwrap_err()["details"], "not yet");
}

#[test]
fn with_a_boot_marker_every_pod_waits_from_a_reboot_until_the_next_settings() {
    let node = TestNode::new();
    let config = config("1.0.0");
    let marker = node.socket().with_file_name("marker");
    let settings =
        Settings { socket: node.socket(), boot_marker: Some(marker.clone()), ..Settings::default() };
    node.installation.configure(&settings).unwrap();

    std::fs::remove_file(&marker).unwrap();
    let refusal = Reply::Failed { reason: "not yet".into() };
    assert_eq!(node.answer("ADD", &config, &refusal).1.unwrap_err()["details"], "not yet");

    node.installation.configure(&settings).unwrap();
    assert_eq!(node.run("ADD", WEB, &config), Ok(config["prevResult"].clone()));
}
