//! The configuration that makes the plugin a node's primary CNI, and what the plugin and the agent agree on.

use std::net::IpAddr;
use std::path::PathBuf;

use ipnet::IpNet;
use serde_json::{Value, json};

use crate::conflist;
use crate::{InstallError, PLUGIN_NAME};

/// The MAC address of every pod's gateway, on every node.
pub const GATEWAY_MAC: [u8; 6] = [0x02, 0x70, 0x34, 0x6b, 0x00, 0x01];

/// Runtimes take the first file by name. Only Multus's `00-multus.conf` sorts earlier, as it must to delegate to us.
pub const NETWORK_FILE: &str = "00-p4k-network.conflist";

/// The standard plugin that hands out the pods' addresses.
pub(crate) const HOST_LOCAL: &str = "host-local";

const NETWORK_NAME: &str = "p4k";

/// One node's part of the pod network.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Network {
    /// A pod gets an address from each.
    pub pod_cidrs: Vec<IpNet>,
    /// The MTU of a pod's interface.
    pub mtu: u32,
    /// The MTU of a pod's IPv4 default route. It is below `mtu` where a tunnel needs room.
    pub route_mtu: u32,
}

#[derive(Debug, thiserror::Error)]
pub enum NetworkError {
    #[error(
        "{0} has no {HOST_LOCAL} plugin, which gives pods their addresses; install the standard CNI plugins on the \
         node, or set the chart's cni.binDir"
    )]
    NoHostLocal(PathBuf),
    #[error("the container runtime uses {0}, which sorts before {NETWORK_FILE}; remove it")]
    Shadowed(PathBuf),
    #[error(transparent)]
    Install(#[from] InstallError),
}

/// The first host address of a subnet, which `host-local` keeps for the gateway. Absent if there is no room for one.
pub fn gateway_of(subnet: IpNet) -> Option<IpAddr> {
    let gateway = match subnet.network() {
        IpAddr::V4(ip) => IpAddr::V4(ip.to_bits().checked_add(1)?.into()),
        IpAddr::V6(ip) => IpAddr::V6(ip.to_bits().checked_add(1)?.into()),
    };

    subnet.contains(&gateway).then_some(gateway)
}

impl Network {
    /// The content of [`NETWORK_FILE`]. Plugins that others have chained in the `present` one stay.
    pub(crate) fn conflist(&self, present: Option<&Value>) -> Value {
        let ranges: Vec<_> =
            self.pod_cidrs.iter().map(|cidr| json!([{"subnet": cidr.trunc().to_string()}])).collect();
        let ours = json!({
            "type": PLUGIN_NAME,
            "mtu": self.mtu,
            "routeMTU": self.route_mtu,
            "ipam": {"type": HOST_LOCAL, "ranges": ranges},
        });

        let listed = present.and_then(|config| config["plugins"].as_array()).into_iter().flatten();
        let chained = listed.filter(|plugin| !conflist::is_ours(plugin));
        let plugins: Vec<_> = [&ours].into_iter().chain(chained).collect();

        // Older runtimes read only `cniVersion`. Newer ones take the latest of `cniVersions` that they know.
        json!({
            "cniVersion": "0.4.0",
            "cniVersions": ["0.4.0", "1.0.0", "1.1.0"],
            "name": NETWORK_NAME,
            "plugins": plugins,
        })
    }
}

/// Whether a configuration hands pods on to the next one by name.
pub(crate) fn delegates(text: &[u8]) -> bool {
    let config = conflist::parse(text).unwrap_or_default();
    let types = [&config["type"], &config["plugins"][0]["type"]];

    types.into_iter().filter_map(Value::as_str).any(|plugin| plugin.starts_with("multus"))
}
