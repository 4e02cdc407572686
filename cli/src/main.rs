//! Compile, test, run and inspect P4 pipelines.

fn main() {}
