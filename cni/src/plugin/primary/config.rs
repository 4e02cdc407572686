//! The primary plugin's configuration.

use std::net::IpAddr;

use serde::Deserialize;
use serde_json::{Map, Value};

use crate::placement::is_network_name;
use crate::plugin::error::{CniError, Code};
use crate::plugin::invocation::ValidAttachment;
use crate::protocol::AttachmentId;

const VALID_ATTACHMENTS: &str = "cni.dev/valid-attachments";

/// What a veth can have.
const MTUS: std::ops::RangeInclusive<u32> = 68..=65535;
/// A tunnel's outer header is of the inner packet's family, and IPv6's is this much longer.
const IPV6_EXTRA_BYTES: u32 = 20;

#[derive(Debug, Deserialize)]
pub(super) struct Config {
    pub name: String,
    #[serde(default = "ethernet_mtu")]
    pub mtu: u32,
    #[serde(rename = "routeMTU")]
    route_mtu: Option<u32>,
    #[serde(rename = "prevResult")]
    pub prev_result: Option<Map<String, Value>>,
}

fn ethernet_mtu() -> u32 {
    1500
}

/// An empty section does not count, since some runtimes give one to every plugin.
pub(in crate::plugin) fn is_primary(input: &Value) -> bool {
    input["ipam"].as_object().is_some_and(|ipam| !ipam.is_empty())
}

impl Config {
    pub fn parse(input: &Value) -> Result<Self, CniError> {
        let config = Self::deserialize(input).map_err(invalid)?;

        if !is_network_name(&config.name) {
            return Err(invalid(format_args!("{:?} is not a network's name", config.name)));
        }
        if !MTUS.contains(&config.mtu) {
            return Err(invalid(format_args!("mtu must be from {} to {}", MTUS.start(), MTUS.end())));
        }
        if config.route_mtu.is_some_and(|mtu| mtu < *MTUS.start() || mtu > config.mtu) {
            return Err(invalid(format_args!("routeMTU must be from {} to mtu", MTUS.start())));
        }
        Ok(config)
    }

    /// The MTU of the default route through `gateway`.
    pub fn route_mtu(&self, gateway: IpAddr) -> u32 {
        let mtu = self.route_mtu.unwrap_or(self.mtu);
        let is_tunnelled = mtu < self.mtu;

        if is_tunnelled && gateway.is_ipv6() { mtu - IPV6_EXTRA_BYTES } else { mtu }
    }
}

/// A runtime with no attachments may send `null`. Without the key, it has not said that every pod is gone.
pub(super) fn valid_attachments(input: &Value) -> Result<Vec<AttachmentId>, CniError> {
    let list =
        input.get(VALID_ATTACHMENTS).ok_or_else(|| invalid(format_args!("GC needs {VALID_ATTACHMENTS}")))?;
    let valid = Option::<Vec<ValidAttachment>>::deserialize(list).map_err(invalid)?;

    Ok(valid.into_iter().flatten().map(AttachmentId::from).collect())
}

pub(super) fn invalid(details: impl ToString) -> CniError {
    CniError::new(Code::InvalidConfig, "invalid configuration", details)
}
