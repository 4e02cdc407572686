//! The hand-written C that p4k's BPF programs include, and the one way that clang is run on it.

mod clang;

pub use clang::{Clang, ClangError, DEFAULT_STACK_BYTES};

/// Each header's include path and text.
pub const HEADERS: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/headers.rs"));
