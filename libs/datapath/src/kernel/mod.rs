//! Thin wrappers around the kernel's BPF interface.

pub mod assembly;
pub mod blob;
pub mod bpffs;
mod features;
pub mod loader;
pub mod maps;
pub mod memory;
pub mod sys;
mod words;

pub use features::Features;
pub use maps::grace_period;
pub use words::Words;
