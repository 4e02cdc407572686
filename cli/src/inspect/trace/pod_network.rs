//! What trace knows of p4k's own pod network, beyond its pipelines.

use p4k_inspect::{ChainEntry, PortStatus};
use p4k_node_agent::network::{PIPELINE, PIPELINE_END};

/// The port at which other nodes' packets arrive.
pub const UPLINK: &str = "uplink0";

/// The network's pipeline, if it is on this port.
pub fn pipeline_on(port: &PortStatus) -> Option<&ChainEntry> {
    port.chain.iter().find(|entry| entry.platform && entry.pipeline == PIPELINE)
}

/// The network's pipeline, if this is the port by which it gives packets to the node to route.
pub fn pipeline_routing_through(port: &PortStatus) -> Option<&ChainEntry> {
    pipeline_on(port).filter(|_| port.interface.as_deref() == Some(PIPELINE_END))
}
