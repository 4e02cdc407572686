//! Selecting pods by their namespaces.

use std::collections::BTreeSet;

use k8s_openapi::api::core::v1 as api;
use p4k_crds::{LabelOperator, LabelSelector, Labels};

use crate::Pod;

/// The one label that nobody can change.
const NAME_LABEL: &str = "kubernetes.io/metadata.name";

/// The namespaces that a selector could ever select, however they are labelled.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reach {
    Only(BTreeSet<String>),
    AllExcept(BTreeSet<String>),
}

/// Kubernetes 1.20 does not set the name's label, and lets anyone set it to anything.
pub fn namespace_labels(namespace: &api::Namespace) -> Labels {
    let mut labels = namespace.metadata.labels.clone().unwrap_or_default();
    labels.insert(NAME_LABEL.into(), namespace.metadata.name.clone().unwrap_or_default());
    labels
}

/// Whether `pod` is in a namespace that `selector` selects, or without one, in `home`.
pub(crate) fn is_within(home: &str, selector: Option<&LabelSelector>, pod: &Pod) -> bool {
    let Some(selector) = selector else { return pod.namespace == home };

    !pod.is_p4k && pod.namespace_labels.as_ref().is_some_and(|labels| selector.matches(labels))
}

impl Reach {
    pub fn of(selector: &LabelSelector) -> Self {
        let terms = selector.match_expressions.iter().filter(|term| term.key == NAME_LABEL);
        let names = |operator| terms.clone().filter(move |term| term.operator == operator);
        let excluded: BTreeSet<_> =
            names(LabelOperator::NotIn).flat_map(|term| term.values.clone()).collect();

        let exact = selector.match_labels.get(NAME_LABEL).map(|name| BTreeSet::from([name.clone()]));
        let listed = names(LabelOperator::In).map(|term| term.values.iter().cloned().collect());
        match exact.into_iter().chain(listed).reduce(|some, others| &some & &others) {
            Some(included) => Self::Only(&included - &excluded),
            None => Self::AllExcept(excluded),
        }
    }

    pub fn union(self, other: Self) -> Self {
        match (self, other) {
            (Self::Only(some), Self::Only(others)) => Self::Only(&some | &others),
            (Self::AllExcept(some), Self::AllExcept(others)) => Self::AllExcept(&some & &others),
            (Self::Only(included), Self::AllExcept(excluded))
            | (Self::AllExcept(excluded), Self::Only(included)) => Self::AllExcept(&excluded - &included),
        }
    }

    pub fn contains(&self, namespace: &str) -> bool {
        match self {
            Self::Only(included) => included.contains(namespace),
            Self::AllExcept(excluded) => !excluded.contains(namespace),
        }
    }
}

impl Default for Reach {
    fn default() -> Self {
        Self::Only(BTreeSet::new())
    }
}
