//! Status as kstatus reads it. Only the operator writes it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// How far the object has taken effect.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Status {
    /// The generation that the conditions describe; -1 until the operator has seen the object.
    pub observed_generation: i64,
    /// `Ready` is true when this generation is in effect on every selected, ready node. `Reconciling` is true while
    /// it is being applied. `Stalled` is true when something must be changed, and its message says what and where.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub conditions: Vec<Condition>,
}

/// How far the pipeline has taken effect.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct PipelineStatus {
    #[serde(flatten)]
    pub common: Status,
    /// How many of the selected, ready nodes run `revision`, such as `2/3`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub nodes: Option<String>,
    /// Identifies the compiled program and ports that nodes are told to run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub revision: Option<String>,
    /// How many running pods the ports select, on the ready nodes that report them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pods_selected: Option<i64>,
    /// How many of those pods have the pipeline on every interface that the ports ask for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pods_covered: Option<i64>,
    /// The pods covered and the pods selected, such as `11/12`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pods: Option<String>,
}

/// One aspect of the status.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Condition {
    /// `Ready`, `Reconciling` or `Stalled`.
    pub r#type: String,
    /// `True` or `False`.
    pub status: String,
    /// The cause, as one word for programs to read.
    pub reason: String,
    /// The cause, for people to read.
    pub message: String,
    /// The generation that the condition describes.
    pub observed_generation: i64,
    /// When `status` last changed, as RFC 3339 text.
    pub last_transition_time: String,
}
