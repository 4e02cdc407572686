//! Why a node's part of the pod network is not in place.

use ipnet::IpNet;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the agent has not heard of its Node yet")]
    UnknownNode,
    #[error(
        "the Node has no podCIDR; run kube-controller-manager with --allocate-node-cidrs and --cluster-cidr"
    )]
    NoPodCidr,
    #[error("the Node's podCIDR {0} has no room for a gateway")]
    SmallPodCidr(IpNet),
    #[error("no network interface has the Node's address, so the MTU is unknown; set --pod-network-mtu")]
    UnknownMtu,
    #[error("an MTU of {mtu} is too small for the podCIDR {cidr}, which needs {least}")]
    SmallMtu { mtu: u32, cidr: IpNet, least: u32 },
    #[error(transparent)]
    Netlink(#[from] p4k_netlink::Error),
    #[error(transparent)]
    Plugin(#[from] p4k_cni::NetworkError),
}
