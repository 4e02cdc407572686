//! p4k as the pod network. These tests run on a dual-stack cluster of two nodes, with `--network p4k`.

mod composition;
mod families;
mod long;
mod policy;
mod reuse;
mod routing;
mod services;

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use p4k_tests::{Answer, Namespace, Pod, eventually};
use serde_json::{Value, json};

const PORT: u16 = 8080;
/// How long a connection is given before it counts as blocked.
const BLOCKED_AFTER: Duration = Duration::from_millis(700);

/// Sends a megabyte each way over TCP, and a small and a fragmented datagram. Returns what the server said.
#[track_caller]
fn exchange(client: &Pod, address: SocketAddr) -> Answer {
    let failed = |error| format!("{} to {address}: {error}", client.name);

    let mut connection = client.call(address).map_err(failed).expect("TCP connects");
    connection.carry(1 << 20).map_err(failed).expect("TCP carries data");

    let socket = client.udp_to(address);
    Answer::over_udp(&socket, 10).map_err(failed).expect("a datagram is answered");
    let answer = match Answer::over_udp(&socket, 4000) {
        // Path MTU discovery has told the sender to fragment.
        Err(error) if error.raw_os_error() == Some(nix::libc::EMSGSIZE) => Answer::over_udp(&socket, 4000),
        outcome => outcome,
    };
    let answer = answer.map_err(failed).expect("fragments are answered");

    assert_eq!(answer.client, connection.answer.client);
    connection.answer
}

fn is_blocked(client: &Pod, address: SocketAddr) -> bool {
    client.call_within(BLOCKED_AFTER, address).is_err_and(|error| error.kind() == ErrorKind::TimedOut)
}

#[track_caller]
fn await_answer(client: &Pod, address: SocketAddr, server: &str) {
    eventually(&format!("{server} answers {} at {address}", client.name), || {
        client.call_within(BLOCKED_AFTER, address).is_ok_and(|connection| connection.answer.server == server)
    });
}

/// A dual-stack Service for TCP and UDP, in front of the pods with the label `app`.
struct Service {
    addresses: Vec<SocketAddr>,
    spec: Value,
}

impl Service {
    /// `further` has more fields of the spec.
    fn create(namespace: &Namespace, app: &str, target_port: u16, further: &Value) -> Self {
        let port = |protocol: &str| json!({"name": protocol.to_lowercase(), "protocol": protocol, "port": 80, "targetPort": target_port});
        let mut spec = json!({
            "selector": {"app": app},
            "ipFamilyPolicy": "RequireDualStack",
            "ports": [port("TCP"), port("UDP")],
        });
        spec.as_object_mut().unwrap().extend(further.as_object().unwrap().clone());
        namespace.apply(&[
            &json!({"apiVersion": "v1", "kind": "Service", "metadata": {"name": app}, "spec": spec}),
        ]);

        let spec = namespace.get(&format!("service/{app}"))["spec"].take();
        let ips =
            spec["clusterIPs"].as_array().unwrap().iter().map(|ip| ip.as_str().unwrap().parse().unwrap());
        Self { addresses: ips.map(|ip| SocketAddr::new(ip, 80)).collect(), spec }
    }

    /// Kubernetes gives TCP and UDP the same one.
    fn node_port_at(&self, ip: IpAddr) -> SocketAddr {
        SocketAddr::new(ip, self.spec["ports"][0]["nodePort"].as_u64().unwrap() as u16)
    }
}

fn policy(name: &str, spec: Value) -> Value {
    json!({"apiVersion": "networking.k8s.io/v1", "kind": "NetworkPolicy", "metadata": {"name": name}, "spec": spec})
}

/// Kubernetes 1.20 gives a pod on the host's network only the node's first address.
fn with_both_families(mut pod: Pod, node: u8) -> Pod {
    pod.ips = vec![pod.ip, format!("2001:db8::{}", 10 + node).parse().unwrap()];
    pod
}
