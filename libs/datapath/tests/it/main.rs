//! Tests on the real kernel. They need root and clang.

#![allow(clippy::unwrap_used, clippy::panic)]

mod features;
mod live;
mod state;
mod wire;
