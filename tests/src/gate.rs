//! Resources for `programs/gate.p4`, which most tests use.

use serde_json::{Value, json};

use crate::{Node, PodSpec};

pub const SOURCE: &str = include_str!("../programs/gate.p4");

/// Ports that tests keep open and closed throughout, and one that they open and close.
pub const OPEN: u16 = 5001;
pub const CLOSED: u16 = 5005;
pub const SPARE: u16 = 5002;

/// A pod that the pipeline selects.
pub fn pod(name: &str, node: Node) -> PodSpec {
    PodSpec::new(name, node).label("gated", "yes")
}

pub fn selector() -> Value {
    json!({"matchLabels": {"gated": "yes"}})
}

/// The P4Pipeline `gate`.
pub fn pipeline() -> Value {
    resource(
        "P4Pipeline",
        "gate",
        json!({"source": {"inline": SOURCE}, "ports": [{"name": "pods", "podSelector": selector()}]}),
    )
}

/// The TableEntry `open`, which allows these ports.
pub fn open(ports: &[u16]) -> Value {
    entries("open", ports.iter().map(|port| rule(port, 1, "allow")).collect())
}

pub fn entries(name: &str, entries: Value) -> Value {
    resource("TableEntry", name, json!({"pipeline": "gate", "table": "rules", "entries": entries}))
}

/// An entry for a port, or for a range such as `5000..5010`.
pub fn rule(ports: impl ToString, priority: u32, action: &str) -> Value {
    json!({"match": {"service": ports.to_string()}, "priority": priority, "action": action})
}

pub fn resource(kind: &str, name: &str, spec: Value) -> Value {
    json!({"apiVersion": "p4k.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec})
}
