//! A resource whose spec has not been checked yet, so that a malformed one is data rather than an error.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{JsonText, Kind, LabelSelector};

/// One version of a resource, from a cluster or from a file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Object {
    pub kind: Kind,
    pub namespace: String,
    pub name: String,
    /// Tells an object from an earlier one of the same name.
    pub uid: String,
    pub generation: i64,
    /// The older object has the lower number.
    pub created: i64,
    pub spec: JsonText,
}

impl Object {
    /// The pipeline that this object configures. Only that field is parsed, so the rest may be invalid.
    pub fn pipeline(&self) -> Option<String> {
        #[derive(Deserialize)]
        struct Spec {
            pipeline: String,
        }

        serde_json::from_str::<Spec>(self.spec.as_str()).ok().map(|spec| spec.pipeline)
    }

    /// Returns `None` if the spec has no `nodeSelector`, or an invalid one.
    pub fn node_selector(&self) -> Option<LabelSelector> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Spec {
            node_selector: LabelSelector,
        }

        serde_json::from_str::<Spec>(self.spec.as_str()).ok().map(|spec| spec.node_selector)
    }
}

impl fmt::Display for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.kind, self.name)
    }
}
