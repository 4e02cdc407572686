//! The Kubernetes resources of p4k, and the CustomResourceDefinitions generated from them.
//!
//! A doc comment on a field here is its description in the CRD and in the manual.

mod cells;
mod definition;
mod for_each;
mod kind;
mod node_state;
mod object;
mod pipeline;
mod profile;
pub mod release;
mod replication;
mod scalar;
mod selector;
mod status;
mod table;

pub use cells::*;
pub use definition::definitions;
pub use for_each::ForEachPod;
pub use kind::Kind;
pub use node_state::*;
pub use object::{JsonText, Object};
pub use pipeline::*;
pub use profile::*;
pub use replication::*;
pub use scalar::{Number, Scalar, Scalars};
pub use selector::*;
pub use status::*;
pub use table::*;

/// The API group of every resource.
pub const GROUP: &str = "p4k.dev";
/// The `apiVersion` of every resource.
pub const API_VERSION: &str = "p4k.dev/v1alpha1";
