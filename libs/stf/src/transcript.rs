//! What an engine saw while it played a script.

use p4k_artifact::Value;
use p4k_model::Digest;

use crate::Sink;

/// In the order of the script. What one `packet` causes is sorted, because copies have no order of their own;
/// so two engines agree exactly when their transcripts are equal.
pub type Transcript = Vec<Observation>;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Observation {
    /// Of the command that led to it.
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
