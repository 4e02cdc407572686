//! Thin wrappers around the kernel's BPF interface.

pub mod assembly;
pub mod blob;
pub mod bpffs;
mod features;
mod fields;
mod grace;
pub mod loader;
pub mod maps;
pub mod memory;
pub mod sys;
mod word_array;

pub use features::Features;
pub use grace::{Grace, GraceClock};
pub use maps::grace_period;
pub use word_array::WordArray;
