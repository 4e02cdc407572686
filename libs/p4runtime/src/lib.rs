//! P4Info, and a P4Runtime server for p4k pipelines.
//!
//! What a controller writes is kept in a [`Store`], which is laid over what the resources declare. Reads come from
//! the kernel. The [`Server`] speaks gRPC, and reaches pipelines through a [`Host`].
//!
//! | Module | Job |
//! | --- | --- |
//! | [`p4info`] | Describes a program as a P4Info |
//! | `schema` | Maps the ids of a P4Info to the program's objects |
//! | `service` | The gRPC methods, arbitration and the stream channel |
//! | `read`, `write` | The `Read` and `Write` RPCs |
//! | `edit` | Writes one entry for `p4k table add`, through `write` |
//! | `store` | What controllers have written |
//! | `codec`, `bytes`, `data`, `translation` | Conversions to and from the protocol's messages |
//! | `host` | The traits that the agent implements |
//!
//! ```
//! use p4k_artifact::Interface;
//! use p4k_p4runtime::p4info::{self, Format};
//!
//! // A real interface comes from the compiler.
//! let interface = Interface::default();
//! let text = String::from_utf8(p4info::write(&interface, Format::Text)?)?;
//!
//! assert!(text.contains(r#"arch: "psa""#));
//! assert!(p4info::differences(&interface, &text)?.is_empty());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod bytes;
mod codec;
mod data;
mod edit;
mod host;
pub mod p4info;
mod read;
mod schema;
mod service;
mod store;
mod translation;
mod write;

pub use edit::{Edit, EntryName, edit_entry};
pub use host::{Device, Event, Host, Pipeline};
pub use service::Server;
pub use store::{OWNER, Saved, SavedEntries, Store};
pub use tonic::Status;

#[allow(clippy::all, clippy::restriction, dead_code)]
mod proto {
    include!(concat!(env!("OUT_DIR"), "/proto.rs"));
}

use proto::p4::config::v1 as info;
use proto::p4::v1 as pb;

type Result<T> = std::result::Result<T, Status>;
