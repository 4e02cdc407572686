//! The machine's network interfaces and routes, through netlink and ethtool.

pub(crate) mod ethtool;
mod interface;
mod monitor;
pub(crate) mod namespace;
mod route;
mod survey;

pub use interface::{IfIndex, Interface, Interfaces, Kind, Peer, PodInterface};
pub use monitor::Monitor;
pub use route::Route;
pub use survey::Survey;
