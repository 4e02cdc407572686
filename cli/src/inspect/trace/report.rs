//! What a trace reports. These types are also its JSON and YAML.

use serde::Serialize;

use crate::inspect::entries::{CallText, EntryText};
use crate::inspect::output::Pairs;

#[derive(Default, Serialize)]
pub struct Trace {
    pub legs: Vec<Leg>,
    /// Where the frame could not be followed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub notes: Vec<String>,
}

/// One frame's way through one pipeline.
#[derive(Serialize)]
pub struct Leg {
    pub namespace: String,
    pub pipeline: String,
    /// Empty in a trace of files.
    pub node: String,
    pub from: String,
    pub frame: String,
    /// What is taken for granted about the frame's way here.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub assumptions: Vec<String>,
    /// The verdicts are only counted, and the frame goes on as it came.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub audit: bool,
    pub steps: Vec<Step>,
    pub verdicts: Vec<VerdictText>,
}

#[derive(Serialize)]
pub struct Step {
    /// How many stages enclose it. A copy's stages are inside the one that made it.
    pub depth: usize,
    #[serde(flatten)]
    pub kind: StepKind,
}

#[derive(Serialize)]
#[serde(tag = "step", rename_all = "camelCase")]
pub enum StepKind {
    Stage { name: String },
    State { name: String },
    Extract { header: String, fields: Pairs },
    TooShort { header: Option<String> },
    Lookup(Box<LookupText>),
    Set { field: String, from: String, to: String },
    Emit { header: String },
    Digest { name: String, fields: Pairs },
    Log { text: String },
    Verdict(VerdictText),
}

#[derive(Clone, Serialize)]
pub struct LookupText {
    pub table: String,
    pub key: Pairs,
    pub hit: Option<EntryText>,
    pub runs: CallText,
    pub owner: String,
}

#[derive(Clone, Serialize)]
pub struct VerdictText {
    /// `drop`, `send`, `controller` or `passOn`.
    pub verdict: &'static str,
    pub copy: bool,
    pub text: String,
    /// The resource behind the entry or the default action that decided it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cause: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub frame: Option<String>,
}
