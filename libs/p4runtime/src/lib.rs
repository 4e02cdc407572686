//! P4Info, and a P4Runtime server for p4k pipelines.
//!
//! What a controller writes is kept in a [`Store`], which is laid over what the resources declare. Reads come from
//! the kernel. The [`Server`] speaks gRPC, and reaches pipelines through a [`Host`].

mod bytes;
mod codec;
mod data;
mod host;
pub mod p4info;
mod read;
mod schema;
mod service;
mod store;
mod write;

pub use host::{Device, Event, Host, Pipeline};
pub use service::Server;
pub use store::{OWNER, Saved, Store};
pub use tonic::Status;

#[allow(clippy::all, clippy::restriction, dead_code)]
mod proto {
    include!(concat!(env!("OUT_DIR"), "/proto.rs"));
}

use proto::p4::config::v1 as info;
use proto::p4::v1 as pb;

type Result<T> = std::result::Result<T, Status>;
