//! STF, the packet test language of p4c: its reader, and engines that run it.
//!
//! [`Script::parse`] resolves a file against a program. An engine plays the script and writes down what it
//! saw in a [`Transcript`], and [`Script::judge`] compares that with what the script expects.

mod engine;
mod judge;
mod parse;
mod pattern;
mod script;
mod transcript;

pub use engine::{Hook, RunError, fits_a_wire, run_in_kernel, run_on_clsact, run_on_model};
pub use script::{Problem, Script, Sink, Source, Step};
pub use transcript::{Observation, Seen, Transcript};
