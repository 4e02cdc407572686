//! The Kubernetes resources of p4k, and the CustomResourceDefinitions generated from them.
//!
//! A doc comment on a field here is its description in the CRD and in the manual.
//!
//! Specs refuse unknown fields, because a misspelt `match` would otherwise match everything:
//!
//! ```
//! use p4k_crds::{Number, TableEntrySpec};
//! use serde_json::{from_value, json};
//!
//! let spec = |entry| json!({"pipeline": "firewall", "table": "acl", "entries": [entry]});
//!
//! let valid = spec(json!({"match": {"dport": 80}, "priority": "0x10", "action": "allow"}));
//! assert_eq!(from_value::<TableEntrySpec>(valid)?.entries[0].priority, Some(Number(16)));
//!
//! let misspelt = spec(json!({"mach": {"dport": 80}, "action": "allow"}));
//! assert!(from_value::<TableEntrySpec>(misspelt).is_err());
//! # Ok::<(), serde_json::Error>(())
//! ```

mod cells;
mod definition;
mod fingerprint;
mod for_each;
mod group_id;
mod json_text;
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
pub use fingerprint::Fingerprint;
pub use for_each::*;
pub use json_text::JsonText;
pub use kind::Kind;
pub use node_state::*;
pub use object::Object;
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
