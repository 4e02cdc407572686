//! Typed numbers, so that one kind of id cannot stand in for another.

use serde::{Deserialize, Serialize};

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident;)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub u32);

        impl $name {
            pub fn index(self) -> usize {
                self.0 as usize
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.fmt(f)
            }
        }
    )*};
}

ids! {
    /// A position in `Interface::tables`.
    TableId;
    /// A position in one table's `actions`.
    ActionId;
    /// A position in `Interface::profiles`.
    ProfileId;
    /// A position in `Interface::counters`.
    CounterId;
    /// A position in `Interface::meters`.
    MeterId;
    /// A position in `Interface::registers`.
    RegisterId;
    /// A position in `Interface::digests`.
    DigestId;
    /// A logical port number, never an ifindex.
    PortId;
    /// A clone session's number.
    SessionId;
    /// A multicast group's number.
    MulticastId;
    /// An action profile member's number, chosen by the control plane.
    MemberId;
    /// An action selector group's number, chosen by the control plane.
    GroupId;
}
