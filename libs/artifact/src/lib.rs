//! The versioned contract between the p4k compiler and its loader.
//!
//! An [`Artifact`] is a BPF object plus the [`Interface`] that the program offers to the control plane.
//! [`state`] is what the control plane wants that interface to hold.

mod consistency;
mod envelope;
mod ids;
pub mod interface;
pub mod layout;
pub mod names;
mod pipeline_name;
pub mod ports;
pub mod state;
mod text;
mod value;

pub use consistency::{Inconsistency, MAX_FIELD_BITS};
pub use envelope::{Artifact, ArtifactError, FORMAT_VERSION, Traits};
pub use ids::*;
pub use interface::Interface;
pub use pipeline_name::PipelineName;
pub use text::ValueError;
pub use value::Value;
