//! A detour's identity, and the names of its veths.

use crate::net::IfIndex;

const PORT: &str = "p4kd";
const UPLINK: &str = "p4ku";

/// Names the detour of one of a pod's interfaces. A port that has the name [`Self::port`] makes it.
///
/// ```
/// use p4k_datapath::DetourId;
/// use p4k_datapath::net::IfIndex;
///
/// let id = DetourId { anchor: IfIndex(31), interface: IfIndex(3) };
/// assert_eq!(id.port(), "p4kd1f-3");
/// assert_eq!(DetourId::of_port("p4kd1f-3"), Some(id));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct DetourId {
    /// The node's end of a veth or netkit pair into the pod. Unlike the id of a namespace, the next pod does not
    /// get it again.
    pub anchor: IfIndex,
    /// The interface, as the pod numbers it.
    pub interface: IfIndex,
}

impl DetourId {
    /// The node's interface that pipelines attach to.
    pub fn port(self) -> String {
        self.on_node(PORT)
    }

    pub fn of_port(name: &str) -> Option<Self> {
        Self::parse(name, PORT)
    }

    /// Whether a detour's veth has this name on the node.
    pub(crate) fn is_part(name: &str) -> bool {
        [PORT, UPLINK].iter().any(|prefix| Self::parse(name, prefix).is_some())
    }

    pub(super) fn uplink(self) -> String {
        self.on_node(UPLINK)
    }

    pub(super) fn port_in_pod(self) -> String {
        format!("{PORT}{:x}", self.interface.0)
    }

    pub(super) fn uplink_in_pod(self) -> String {
        format!("{UPLINK}{:x}", self.interface.0)
    }

    fn on_node(self, prefix: &str) -> String {
        format!("{prefix}{:x}-{:x}", self.anchor.0, self.interface.0)
    }

    fn parse(name: &str, prefix: &str) -> Option<Self> {
        let (anchor, interface) = name.strip_prefix(prefix)?.split_once('-')?;
        let index = |digits| u32::from_str_radix(digits, 16).ok().map(IfIndex);

        Some(Self { anchor: index(anchor)?, interface: index(interface)? })
            .filter(|id| id.on_node(prefix) == name)
    }
}
