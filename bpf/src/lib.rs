//! The hand-written C that p4k's BPF programs include, and the one way that clang is run on it.

mod clang;

pub use clang::{Clang, ClangError, DEFAULT_STACK_BYTES};

/// Each header's include path and text.
pub const HEADERS: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/headers.rs"));

/// The programs that are attached to interfaces: `p4k_hook_xdp`, `p4k_hook_in` and `p4k_hook_out`.
pub const HOOKS_SOURCE: &str = include_str!("../hooks.c");

/// The programs on the veth through which batches are split into wire frames.
pub const SPLITTER_SOURCE: &str = include_str!("../splitter.c");
