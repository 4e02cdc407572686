//! Tests that run in QEMU, because they need a kernel that differs from this machine's.

mod guest;
pub mod kernel_tests;

pub use guest::Kernel;
