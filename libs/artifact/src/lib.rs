//! The versioned contract between the p4k compiler and its loader.
//!
//! An [`Artifact`] is a BPF object plus the [`Interface`] that the program offers to the control plane.
//! [`state`] is what the control plane wants that interface to hold.
//!
//! | Module | Job |
//! | --- | --- |
//! | `envelope` | The stored form of an artifact |
//! | [`interface`], `consistency` | A program's tables and externs, and the rules that they keep |
//! | [`declarations`] | Their annotations and P4 types, for P4Info |
//! | [`state`] | Entries, meter rates, clone sessions and multicast groups |
//! | [`layout`] | Where all that lives in BPF maps |
//! | `value`, `text` | Numbers of any width, and how people write them |
//! | [`names`] | Finds a P4 object by its name or a suffix of it |
//! | `ids`, [`ports`], `pipeline_name` | Typed ids, reserved port numbers, and a pipeline's name |
//!
//! ```
//! use p4k_artifact::interface::{Field, FieldKind, Key, MatchKind};
//! use p4k_artifact::state::Match;
//!
//! let field = Field { name: "hdr.ipv4.dst".into(), width: 32, kind: FieldKind::Unsigned, type_name: None };
//! let key = Key { field, kind: MatchKind::Lpm };
//!
//! let prefix = key.parse("10.0.0.0/8")?;
//! assert_eq!(prefix, Match::Prefix { value: 0x0a00_0000.into(), length: 8 });
//! assert_eq!(key.print(&prefix), "10.0.0.0/8");
//! # Ok::<(), p4k_artifact::ValueError>(())
//! ```

mod consistency;
pub mod declarations;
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
