//! Runs each of our P4 programs with its STF tests, on the model and in the kernel.

mod examples;
mod programs;
mod runner;
mod scripts;
