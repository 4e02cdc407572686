//! Runs the benchmark that does not depend on the machine's speed.

mod instructions;
