//! What an engine saw while it ran a script.

use p4k_artifact::Value;
use p4k_model::Digest;

use crate::Sink;

/// Observations in the order of the script. The outputs of one `packet` are sorted, because copies may come in any
/// order. So two engines agree exactly when their transcripts are equal.
pub type Transcript = Vec<Observation>;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Observation {
    /// The line of the command that caused it.
    pub line: usize,
    pub seen: Seen,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Seen {
    Frame(Sink, Vec<u8>),
    Digest(Digest),
    /// A counter's packets and bytes, a register's fields, or a number of drops.
    Reading(Vec<Value>),
}
