//! End-to-end tests on a real three-node cluster, which `cargo xtask test` starts once for all of them.
//!
//! Tests start in the order of their names, so those in `whole_cluster`, which run one at a time, come last.
#![allow(clippy::expect_used, clippy::unwrap_used)]

mod chart;
mod composition;
mod coverage;
mod credentials;
mod doctor;
mod example;
mod families;
mod gitops;
mod inspect;
mod long;
mod manual;
mod manual_links;
mod network;
mod pods;
mod schema;
mod services;
mod status;
mod tenancy;
mod tutorial;
mod whole_cluster;
