//! Pipelines on real veths, each test in namespaces of its own.

mod audit;
mod chains;
mod delivery;
mod hitless;
mod interfaces;
mod neighbours;
mod platform;
pub mod relay;
mod replication;
mod restart;
pub mod rig;
mod routes;
mod tables;
