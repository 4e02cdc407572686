//! The ways to join two pods, and what each is measured against.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Design {
    Bridge,
    Firewall,
    Switch,
    Merged,
    Linked,
    UnusedTunnel,
    LinuxVxlan,
    Vxlan,
    LinuxVlan,
    Vlan,
    RecorderWithoutOffloads,
    Recorder,
}

impl Design {
    /// Each comes soon after its baseline, so that the two meet the machine in the same state.
    const ALL: [Self; 12] = [
        Self::Bridge,
        Self::Firewall,
        Self::Switch,
        Self::Merged,
        Self::Linked,
        Self::UnusedTunnel,
        Self::LinuxVxlan,
        Self::Vxlan,
        Self::LinuxVlan,
        Self::Vlan,
        Self::RecorderWithoutOffloads,
        Self::Recorder,
    ];

    /// Those whose round trips are timed.
    pub const BASIC: [Self; 5] = [Self::Bridge, Self::Firewall, Self::Switch, Self::Merged, Self::Linked];

    /// Those with `text` in their names, and their baselines.
    pub fn matching(text: &str) -> Vec<Self> {
        let named = Vec::from_iter(Self::ALL.into_iter().filter(|design| design.name().contains(text)));
        let is_needed = |design: &Self| named.iter().any(|it| it == design || it.baseline() == *design);
        Self::ALL.into_iter().filter(is_needed).collect()
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Bridge => "Linux bridge",
            Self::Firewall => "Linux bridge and a pass-on firewall",
            Self::Switch => "p4k switch",
            Self::Merged => "Four functions, merged",
            Self::Linked => "Four functions, linked",
            Self::UnusedTunnel => "p4k switch with a tunnel that is not taken",
            Self::LinuxVxlan => "Linux VXLAN and a bridge at both ends",
            Self::Vxlan => "p4k VXLAN at both ends",
            Self::LinuxVlan => "Two Linux bridges, VLAN push and pop",
            Self::Vlan => "p4k VLAN push and pop",
            Self::RecorderWithoutOffloads => "A register write per frame, `offloads: Disable`",
            Self::Recorder => "A register write per frame, `offloads: Auto`",
        }
    }

    pub fn baseline(self) -> Self {
        match self {
            Self::Bridge
            | Self::Firewall
            | Self::Switch
            | Self::Merged
            | Self::Linked
            | Self::UnusedTunnel => Self::Bridge,
            Self::LinuxVxlan | Self::Vxlan => Self::LinuxVxlan,
            Self::LinuxVlan | Self::Vlan => Self::LinuxVlan,
            Self::RecorderWithoutOffloads | Self::Recorder => Self::RecorderWithoutOffloads,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Design;

    #[test]
    fn a_chosen_design_brings_its_baseline() {
        assert!(Design::matching("p4k VXLAN") == [Design::LinuxVxlan, Design::Vxlan]);
        assert!(Design::matching("") == Design::ALL);
        assert!(Design::matching("no such design").is_empty());
    }
}
