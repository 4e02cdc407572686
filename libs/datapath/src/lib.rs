//! Makes the kernel's programs and maps equal a desired state.
//!
//! [`Datapath::apply`] takes every pipeline of a machine, changes only what differs, and loses no frame doing
//! so. All that it needs to carry on after a restart is pinned in a BPF file system. The crate knows neither
//! Kubernetes nor the compiler: its input is a compiled [`Artifact`](p4k_artifact::Artifact).
//!
//! This runs a pipeline on a veth in a private network namespace. It needs root.
//!
//! ```no_run
//! use std::sync::Arc;
//!
//! use p4k_artifact::state::PipelineState;
//! use p4k_artifact::{Artifact, PortId};
//! use p4k_datapath::sandbox::Sandbox;
//! use p4k_datapath::{Datapath, Desired, Pipeline, PipelineName, Port, PortStatus};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let sandbox = Sandbox::enter()?;
//! sandbox.veth("port1", "wire1")?;
//!
//! let artifact = Artifact::from_bytes(&std::fs::read("firewall.artifact")?)?;
//! let mut pipeline = Pipeline::new(Arc::new(artifact), PipelineState::default());
//! pipeline.ports.insert(PortId(1), Port::interface("port1"));
//!
//! let name = PipelineName::new("default", "firewall");
//! let mut datapath = Datapath::ephemeral()?;
//! let report = datapath.apply(&Desired::from([(name.clone(), pipeline)]))?;
//!
//! assert_eq!(report[&name].ports[&PortId(1)], PortStatus::Tc { why_not_xdp: None });
//! # Ok(())
//! # }
//! ```
//!
//! # Modules
//!
//! | Module | Job |
//! | --- | --- |
//! | `desired`, `report`, `datapath` | The input and output of `apply`, and the entry point |
//! | `node` | The order of a change: prepare, switch, retire. Start reading here. |
//! | `wiring` | Decides, with no I/O, what each interface runs |
//! | `hooks`, `chains` | The programs that are attached to interfaces, and the lists of pipelines that they call |
//! | `pipeline` | Loads a pipeline's programs, and writes its ports and replica lists |
//! | [`state`] | Tables and their indexes, counters, meters, registers and digests |
//! | `offloads`, `splitter` | Turn offloads off and on again, and segment GSO packets |
//! | `shared`, `abi` | The maps that all programs share, and the layouts of `p4k/abi.h` |
//! | `kernel`, [`net`] | Wrappers around the BPF system call, netlink and ethtool |
//! | [`sandbox`] | Private namespaces and veths, for tests |
//!
//! # Terms
//!
//! - A *slot* is an index in the node's program arrays, or an interface's index in the hooks' maps.
//! - A *batch* is a GSO or GRO packet: one `sk_buff` that stands for several frames on the wire.
//! - A *grace period* is RCU's: a wait until every BPF program that was running has returned.
//! - *Format 1* is the first version of artifacts and pins, which is still loaded and adopted.

mod abi;
mod bits;
mod chains;
mod datapath;
mod desired;
mod detour;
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
pub use detour::DetourId;
pub use error::Error;
pub use kernel::Features;
pub use kernel::bpffs::is_bpffs;
pub use p4k_artifact::PipelineName;
pub use pipeline::{Audit, DropReason, OnLoaded, PacketInjector, Punt, Punts, Stats};
pub use report::{ChainEntry, PipelineReport, PortStatus, Report};
pub use verify::{verify, verify_kernel};

#[deprecated(note = "renamed to `PacketInjector`")]
pub type Inlet = PacketInjector;
