//! Keeps a machine's datapath equal to the p4k resources.
//!
//! The [`engine`] turns a [`engine::World`] into kernel state and reports, on a thread of its own. In a cluster,
//! [`cluster`] feeds it from the API server and the CNI plugin; `p4k run` feeds it from files. People and
//! controllers reach it through the [`api`].

pub mod api;
pub mod cluster;
pub mod engine;
pub mod metrics;
