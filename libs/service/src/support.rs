//! Which nodes can run pipelines, as far as their Node objects tell.

use k8s_openapi::api::core::v1::Node;

/// The oldest Linux that p4k is tested on. An older one works if its vendor has backported what p4k needs.
pub const OLDEST_KERNEL: [u32; 2] = [6, 1];

/// The labels of nodes that stand for a container service, and run no DaemonSet.
const VIRTUAL_NODES: [(&str, &str); 2] =
    [("eks.amazonaws.com/compute-type", "fargate"), ("type", "virtual-kubelet")];

/// Why a node may be unable to run pipelines. Its agent's report, if there is one, settles the matter.
pub fn obstacle(node: &Node) -> Option<String> {
    let label = |key: &str| node.metadata.labels.as_ref()?.get(key).map(String::as_str);
    let info = node.status.as_ref().and_then(|status| status.node_info.as_ref());

    let system = label("kubernetes.io/os").or(info.map(|info| info.operating_system.as_str()));
    if let Some(system) = system.filter(|system| !["linux", ""].contains(system)) {
        return Some(format!("it runs {system}, and p4k needs Linux"));
    }
    if VIRTUAL_NODES.iter().any(|(key, value)| label(key) == Some(value)) {
        return Some("it is a virtual node, which runs no agent".into());
    }

    too_old(&info?.kernel_version)
}

/// Says so if `release`, such as `5.15.0-1052-aws`, is older than [`OLDEST_KERNEL`].
pub fn too_old(release: &str) -> Option<String> {
    let mut numbers = release.split(|it: char| !it.is_ascii_digit()).map(|number| number.parse::<u32>().ok());
    let version = [numbers.next()??, numbers.next()??];

    let [major, minor] = OLDEST_KERNEL;
    (version < OLDEST_KERNEL)
        .then(|| format!("its kernel {release} is older than {major}.{minor}, the oldest that p4k supports"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn releases_are_compared_by_number_and_an_unreadable_one_is_not_judged() {
        for release in ["5.15.0-1052-aws", "4.19.112+", "6.0+"] {
            assert!(too_old(release).is_some_and(|why| why.contains(release)), "{release}");
        }
        for release in ["6.1.0-18-amd64", "6.12.9+bpo", "10.0", "", "custom"] {
            assert_eq!(too_old(release), None, "{release}");
        }
    }
}
