//! The `p4k` binary, as a user runs it.

#![allow(clippy::unwrap_used, clippy::panic)]

mod batches;
mod bmv2;
mod check;
mod compile;
mod delivery;
mod examples;
mod inspect;
mod lab;
mod p4runtime;
mod run;
mod traffic;
mod upgrade;
mod virtio;
