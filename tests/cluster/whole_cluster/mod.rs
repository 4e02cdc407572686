//! Tests that disturb or measure the whole cluster, and so run one at a time.

mod delivery;
pub mod first_packet;
mod hitless;
mod host_interfaces;
mod leftovers;
pub mod outages;
mod platform;
pub mod soak;
mod unsupported;
mod writes;
