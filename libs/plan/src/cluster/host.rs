//! This node's interfaces and routes, and the interfaces that a `hostInterface` selects among them.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;
use p4k_crds::P4PipelineSpec;

const DEFAULT_ROUTE: &str = "$(defaultRoute)";
const NODE_IP: &str = "$(nodeIP)";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Host {
    /// The names that a pattern may match.
    pub interfaces: BTreeSet<String>,
    pub routes: Vec<Route>,
    /// The addresses in the Node's status.
    pub node_ips: Vec<IpAddr>,
}

/// A route of the kernel's main table, or one of the node's own addresses.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Route {
    pub destination: IpNet,
    pub interface: String,
    /// The address that the node sends from.
    pub source: Option<IpAddr>,
    pub is_local: bool,
    pub metric: u32,
}

pub fn is_interface_role(text: &str) -> bool {
    [DEFAULT_ROUTE, NODE_IP].contains(&text)
}

/// Whether a `hostInterface` is a role or a pattern, and not a plain name.
pub fn is_interface_selector(text: &str) -> bool {
    is_interface_role(text) || text.contains('*')
}

impl Host {
    /// Whether binding this pipeline's ports takes the node's interfaces or routes.
    pub fn is_needed_by(spec: &P4PipelineSpec) -> bool {
        spec.ports.iter().filter_map(|port| port.host_interface.as_deref()).any(is_interface_selector)
    }

    /// The interfaces that a role or a pattern selects.
    pub(crate) fn select(&self, selector: &str) -> BTreeSet<&String> {
        match selector {
            DEFAULT_ROUTE => self.default_routes().map(|route| &route.interface).collect(),
            NODE_IP => {
                let has_node_ip =
                    |route: &&Route| route.is_local && self.node_ips.contains(&route.destination.addr());
                self.routes.iter().filter(has_node_ip).map(|route| &route.interface).collect()
            }
            pattern => self.interfaces.iter().filter(|name| matches(pattern, name)).collect(),
        }
    }

    /// Of each family's default routes, those with the lowest metric.
    fn default_routes(&self) -> impl Iterator<Item = &Route> {
        let defaults =
            self.routes.iter().filter(|route| !route.is_local && route.destination.prefix_len() == 0);

        defaults.clone().filter(move |route| {
            !defaults
                .clone()
                .any(|other| other.destination == route.destination && other.metric < route.metric)
        })
    }
}

/// Whether `name` fits `pattern`, in which `*` stands for any text.
fn matches(pattern: &str, name: &str) -> bool {
    let Some((prefix, rest)) = pattern.split_once('*') else { return pattern == name };
    let (middle, suffix) = rest.rsplit_once('*').unwrap_or(("", rest));

    let between = name.strip_prefix(prefix).and_then(|name| name.strip_suffix(suffix));
    let after_middle = between
        .and_then(|between| middle.split('*').try_fold(between, |left, part| Some(left.split_once(part)?.1)));
    after_middle.is_some()
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn a_star_stands_for_any_text() {
        for (pattern, name) in
            [("en*", "en"), ("en*", "enp3s0"), ("*0", "eth0"), ("e*p*s*", "enp3s0"), ("*", "lo")]
        {
            assert!(matches(pattern, name), "{pattern} {name}");
        }
        for (pattern, name) in [("en*", "eth0"), ("e*e", "e"), ("e*s*p*", "enp3s0"), ("*0", "eth01")] {
            assert!(!matches(pattern, name), "{pattern} {name}");
        }
    }
}
