//! The cluster's network: a bridge in the control plane's namespace, with a veth to each node.
//!
//! Node N is 192.0.2.(10+N), and its pods are in 10.244.N.0/24. Routes carry pod traffic between nodes.

use anyhow::Result;
use xshell::{Shell, cmd};

use crate::process::run_quietly;

pub const CONTROL_PLANE: &str = "192.0.2.1";
pub const POD_RANGE: &str = "10.244.0.0/16";
pub const SERVICE_RANGE: &str = "10.96.0.0/16";

/// The control plane owns the `kubernetes` Service's address, so pods reach it before kube-proxy has its rules.
const API_SERVICE: &str = "10.96.0.1";

pub fn node_address(node: u8) -> String {
    format!("192.0.2.{}", 10 + node)
}

pub fn pod_range(node: u8) -> String {
    format!("10.244.{node}.0/24")
}

pub fn create(sh: &Shell, nodes: u8) -> Result<()> {
    let mut commands = vec![
        "link set lo up".to_owned(),
        format!("address add {API_SERVICE}/32 dev lo"),
        "link add lan address 02:00:00:00:00:01 up type bridge".to_owned(),
        format!("address add {CONTROL_PLANE}/24 dev lan"),
    ];
    commands.extend((1..=nodes).map(route_to_pods));

    run_quietly(cmd!(sh, "ip -batch -").stdin(commands.join("\n"))).map(drop)
}

/// Makes the network namespace `name` for node number `node`, and connects it to the bridge.
pub fn connect(sh: &Shell, name: &str, node: u8, nodes: u8) -> Result<()> {
    // A fixed MAC address keeps the others' neighbour tables right when the node restarts.
    let mac = format!("02:00:00:00:01:{node:02x}");

    run_quietly(cmd!(sh, "ip netns add {name}"))?;
    run_quietly(cmd!(sh, "ip link add {name} master lan up type veth peer eth0 address {mac} netns {name}"))?;

    let mut commands = vec![
        "link set lo up".to_owned(),
        "link set eth0 up".to_owned(),
        format!("address add {}/24 dev eth0", node_address(node)),
        format!("route add default via {CONTROL_PLANE}"),
    ];
    commands.extend((1..=nodes).filter(|other| *other != node).map(route_to_pods));
    run_quietly(cmd!(sh, "ip -netns {name} -batch -").stdin(commands.join("\n"))).map(drop)
}

pub fn disconnect(sh: &Shell, name: &str) -> Result<()> {
    run_quietly(cmd!(sh, "ip link delete {name}"))?;
    run_quietly(cmd!(sh, "ip netns delete {name}")).map(drop)
}

fn route_to_pods(node: u8) -> String {
    format!("route add {} via {}", pod_range(node), node_address(node))
}
