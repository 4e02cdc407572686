//! Compiles P4 pipelines and reports their status.

fn main() {}
