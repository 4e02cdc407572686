//! The engine on real veths. These tests need root and clang.

#![allow(clippy::unwrap_used, clippy::panic)]

mod changes;
mod detours;
mod loading;
mod network;
mod node;
mod pods;
mod undo;
