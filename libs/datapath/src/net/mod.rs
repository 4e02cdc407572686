//! The machine's network interfaces, through netlink and ethtool.

pub(crate) mod ethtool;
mod interface;
mod monitor;
pub(crate) mod namespace;
pub(crate) mod netlink;
mod survey;

pub use interface::{IfIndex, Interface, Interfaces, Kind, Peer};
pub use monitor::Monitor;
pub use survey::Survey;
