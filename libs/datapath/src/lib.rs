//! Makes the kernel's programs and maps equal a desired state.
//!
//! [`Datapath::apply`] takes every pipeline of a machine, changes only what differs, and loses no frame doing
//! so. All that it needs to carry on after a restart is pinned in a BPF file system.

mod abi;
mod chains;
mod datapath;
mod desired;
mod error;
mod hooks;
mod kernel;
pub mod net;
mod node;
mod offloads;
mod pipeline;
mod report;
pub mod sandbox;
mod shared;
mod splitter;
pub mod state;
mod verify;
mod wiring;

pub use datapath::Datapath;
pub use desired::{Desired, Enforcement, Mode, Offloads, Pipeline, Port, Program, Tier, Traffic, Xdp2Tc};
pub use error::Error;
pub use kernel::Features;
pub use kernel::bpffs::is_bpffs;
pub use p4k_artifact::PipelineName;
pub use pipeline::{Audit, DropReason, Inlet, Punt, Punts, Stats};
pub use report::{ChainEntry, PipelineReport, PortStatus, Report};
pub use verify::{verify, verify_kernel};
