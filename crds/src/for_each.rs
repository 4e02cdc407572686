//! `forEachPod`: the pods that an item is repeated for.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{LabelRequirement, LabelSelector};

/// A label selector over pods, with further terms. An empty one selects every pod of the namespace.
// The selector's fields are repeated because serde cannot flatten a struct and still refuse a misspelt field.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ForEachPod {
    /// Labels that must have these values.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub match_labels: BTreeMap<String, String>,
    /// Further requirements on labels.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub match_expressions: Vec<LabelRequirement>,
    /// The namespaces whose pods to take, in place of this one. Only the namespaces in the chart's
    /// `hostAccess.namespaces` may use it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub namespace_selector: Option<LabelSelector>,
    /// `true` takes only pods that are ready and not terminating. `false`, the default, takes pods in any state.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub ready: bool,
}

impl ForEachPod {
    /// The terms that are about the pod's labels.
    pub fn pod_selector(&self) -> LabelSelector {
        LabelSelector {
            match_labels: self.match_labels.clone(),
            match_expressions: self.match_expressions.clone(),
        }
    }
}

impl From<LabelSelector> for ForEachPod {
    fn from(LabelSelector { match_labels, match_expressions }: LabelSelector) -> Self {
        Self { match_labels, match_expressions, ..Self::default() }
    }
}
