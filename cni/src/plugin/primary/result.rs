//! Reads the addresses in a CNI result, and writes our own result.

use std::net::IpAddr;
use std::path::Path;

use ipnet::IpNet;
use p4k_netlink::{Link, Mac};
use serde_json::{Map, Value, json};

use super::config::Config;
use super::veth::Ends;
use crate::gateway_of;
use crate::plugin::LATEST_VERSION;
use crate::plugin::error::{CniError, Code};

/// One address of a pod.
#[derive(Clone, Copy, Debug)]
pub(super) struct Lease {
    pub ip: IpAddr,
    pub gateway: IpAddr,
}

impl Lease {
    /// The pod has no subnet, so that it sends everything to its gateway.
    pub fn address(self) -> IpNet {
        self.ip.into()
    }

    /// The destination of a default route of this family.
    pub fn everywhere(self) -> IpNet {
        if self.ip.is_ipv4() { IpNet::V4(Default::default()) } else { IpNet::V6(Default::default()) }
    }
}

/// The first lease of each family, whose gateway is that of the default route.
pub(super) fn routed(leases: &[Lease]) -> impl Iterator<Item = Lease> {
    let first = |is_ipv4| leases.iter().copied().find(|lease| lease.ip.is_ipv4() == is_ipv4);

    [true, false].into_iter().filter_map(first)
}

/// The addresses in the IPAM plugin's result.
pub(super) fn allocated(result: &Value) -> Result<Vec<Lease>, CniError> {
    leases(result["ips"].as_array().into_iter().flatten(), "the IPAM plugin's result is unusable")
}

/// The addresses that the result of ADD puts on the pod's `interface`.
pub(super) fn recorded(result: &Map<String, Value>, interface: &str) -> Result<Vec<Lease>, CniError> {
    let is_ours = |ip: &&Value| {
        let index = ip["interface"].as_u64().and_then(|index| usize::try_from(index).ok());
        let owner = index.and_then(|index| result.get("interfaces")?.get(index));
        owner.is_some_and(|owner| owner["name"] == interface && owner["sandbox"].is_string())
    };

    let ips = result.get("ips").and_then(Value::as_array).into_iter().flatten();
    leases(ips.filter(is_ours), "prevResult is unusable")
}

fn leases<'a>(ips: impl Iterator<Item = &'a Value>, message: &'static str) -> Result<Vec<Lease>, CniError> {
    let unusable = |details: String| CniError::new(Code::Undecodable, message, details);
    let read = |ip| lease(ip).ok_or_else(|| unusable(format!("{ip} has no valid address and gateway")));

    let leases: Vec<_> = ips.map(read).collect::<Result<_, _>>()?;
    if leases.is_empty() {
        return Err(unusable("it has no address".into()));
    }
    Ok(leases)
}

fn lease(ip: &Value) -> Option<Lease> {
    let address: IpNet = ip["address"].as_str()?.parse().ok()?;
    let gateway = match ip["gateway"].as_str() {
        Some(text) => text.parse().ok()?,
        None => gateway_of(address)?,
    };

    (gateway.is_ipv4() == address.addr().is_ipv4()).then_some(Lease { ip: address.addr(), gateway })
}

/// The result of ADD: that of any earlier plugin, with the veth added.
pub(super) fn describe(
    version: &str,
    config: &Config,
    netns: &Path,
    ends: &Ends,
    leases: &[Lease],
    dns: &Value,
) -> Value {
    let mut result = config.prev_result.clone().unwrap_or_default();
    let mut append = |key: &str, added: Vec<Value>| {
        let mut list = result.get(key).and_then(Value::as_array).cloned().unwrap_or_default();
        list.extend(added);

        let length = list.len();
        result.insert(key.into(), list.into());
        length
    };

    let mut inside = describe_link(version, &ends.pod);
    inside["sandbox"] = netns.to_string_lossy().into();
    let pod_index = append("interfaces", vec![describe_link(version, &ends.node), inside]) - 1;

    append("ips", leases.iter().map(|lease| describe_lease(version, *lease, pod_index)).collect());
    let route = |lease: Lease| json!({"dst": lease.everywhere().to_string(), "gw": lease.gateway});
    append("routes", routed(leases).map(route).collect());

    if dns.as_object().is_some_and(|dns| !dns.is_empty()) {
        result.insert("dns".into(), dns.clone());
    }
    result.insert("cniVersion".into(), version.into());
    result.into()
}

fn describe_link(version: &str, link: &Link) -> Value {
    let mut described = json!({"name": link.name, "mac": format_mac(link.mac)});
    if version == LATEST_VERSION {
        described["mtu"] = link.mtu.into();
    }
    described
}

fn describe_lease(version: &str, lease: Lease, interface: usize) -> Value {
    let mut described =
        json!({"address": lease.address().to_string(), "gateway": lease.gateway, "interface": interface});
    // Before 1.0.0, an address had to name its family.
    if version.starts_with("0.") {
        described["version"] = if lease.ip.is_ipv4() { "4" } else { "6" }.into();
    }
    described
}

fn format_mac(mac: Mac) -> String {
    mac.map(|byte| format!("{byte:02x}")).join(":")
}
