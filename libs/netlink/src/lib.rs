//! Blocking routing netlink, for the datapath, the agent and the CNI plugin. It needs no async runtime.
//!
//! A [`Netlink`] has typed methods for links, addresses, routes, neighbours and rates, and sends raw messages
//! for anything else. [`Events`] tells when to ask again, and [`Sysctls`] reaches the settings that netlink does not.
//!
//! ```
//! use p4k_netlink::Netlink;
//!
//! let loopback = Netlink::open()?.link("lo")?;
//! assert_eq!(loopback.map(|link| link.index), Some(1));
//! # Ok::<(), p4k_netlink::Error>(())
//! ```

mod address;
mod error;
mod events;
mod link;
mod neighbour;
mod route;
mod socket;
mod sysctl;
mod token_bucket;

pub use address::Address;
pub use error::{Error, Result};
pub use events::Events;
pub use link::{Link, LinkChange, Mac, VethEnd};
pub use neighbour::Neighbour;
pub use route::{NextHop, Route, RouteKind};
pub use socket::Netlink;
pub use sysctl::Sysctls;
pub use token_bucket::TokenBucket;

fn family(ip: std::net::IpAddr) -> netlink_packet_route::AddressFamily {
    use netlink_packet_route::AddressFamily;

    if ip.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}
