//! Turns resources and pods into desired state, with no I/O. The operator, the agent, `p4k run` and `p4k check`
//! share it, so they agree on what is valid and on who wins a conflict.
//!
//! 1. [`check_pipeline`] validates a P4Pipeline.
//! 2. [`Ports::bind`] gives its ports their numbers and interfaces on one node.
//! 3. A [`Catalog`] files every other resource under its pipeline.
//! 4. A [`Planner`] resolves those against a program, into a [`Plan`].

mod catalog;
mod choice;
mod facts;
mod merge;
mod namespaces;
mod pipeline;
mod planner;
mod ports;
mod problem;
mod resolve;
mod site;
mod sources;
mod spec;

pub use catalog::{Catalog, Objects};
pub use facts::{Attachment, Node, Pod};
pub use namespaces::{Reach, namespace_labels};
pub use p4k_artifact::PipelineName;
pub use pipeline::{HostAccess, check_pipeline, exported_counters, max_series, max_unavailable, priority};
pub use planner::{Misfit, Plan, Planner};
pub use ports::{Binding, Endpoint, PortNumbers, Ports, check_links, port_selects, selects};
pub use problem::{Problem, Reason};
pub use site::Site;
pub use sources::{Files, Sources};
