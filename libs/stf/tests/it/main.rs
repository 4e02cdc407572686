//! Runs each of our P4 programs with its STF tests, on the model and in the kernel.

#![allow(clippy::unwrap_used, clippy::panic)]

mod examples;
mod programs;
mod released;
mod runner;
mod scripts;
