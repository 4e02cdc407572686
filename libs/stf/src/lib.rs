//! STF, the packet test language of p4c: its reader, and engines that run it.
//!
//! [`Script::parse`] resolves a file against a program. An engine runs the script and records what it saw in a
//! [`Transcript`], and [`Script::judge`] compares that with what the script expects.
//!
//! | Module | Job |
//! | --- | --- |
//! | `parse`, `pattern` | Read the commands, and the hexadecimal frames in them |
//! | `script` | A parsed test: its steps and expectations |
//! | `engine` | Runs the steps on the model, or on veths in the kernel |
//! | `transcript` | What an engine saw |
//! | `judge` | Compares a transcript with the expectations |
//! | `explain` | Says why a frame did not do as expected, and which of its fields differ |
//!
//! ```
//! use p4k_artifact::PortId;
//! use p4k_stf::{Observation, Script, Seen, Sink};
//!
//! // A real program comes from the compiler, and a real transcript from `run_on_model` or `run_in_kernel`.
//! let program = p4k_ir::Program::default();
//! let script = Script::parse("packet 1 aabb\nexpect 2 aa**", &program).unwrap();
//! let output = Observation { line: 1, seen: Seen::Frame(Sink::Port(PortId(2)), vec![0xaa, 0xbb]) };
//!
//! assert!(script.judge(&[output]).is_empty());
//! assert_eq!(script.judge(&[])[0].to_string(), "2: this frame never came to port 2");
//! ```

mod engine;
mod explain;
mod judge;
mod parse;
mod pattern;
mod script;
mod transcript;

pub use engine::{Hook, RunError, fits_a_wire, observe_on_model, run_in_kernel, run_on_clsact, run_on_model};
pub use script::{Problem, Script, Sink, Source, Step};
pub use transcript::{Observation, Seen, Transcript};
