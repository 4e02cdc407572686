//! Pairs of pods, as network namespaces on veths, each joined in a different way.

mod design;
pub mod latency;
mod linux;
mod loads;
mod network;
mod pipelines;
mod plot;
mod pod;
pub mod throughput;

pub use self::design::Design;
pub use self::network::Networks;
