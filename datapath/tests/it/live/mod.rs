//! Pipelines on real veths, each test in namespaces of its own.

mod chains;
mod hitless;
mod interfaces;
mod neighbours;
mod relay;
mod replication;
mod restart;
pub mod rig;
