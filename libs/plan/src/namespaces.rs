//! Selecting pods by their namespaces.

use std::collections::BTreeSet;

use k8s_openapi::api::core::v1 as api;
use p4k_crds::{LabelOperator, LabelSelector, Labels};

use crate::Pod;

/// The only label of a namespace that nobody can change.
const NAME_LABEL: &str = "kubernetes.io/metadata.name";

/// A set of namespaces by name, which may include those that do not exist yet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NamespaceSet {
    Only(BTreeSet<String>),
    AllExcept(BTreeSet<String>),
}

/// A namespace's labels, with a true `kubernetes.io/metadata.name`. Kubernetes 1.20 does not set that label, and
/// lets anyone set it to anything.
pub fn namespace_labels(namespace: &api::Namespace) -> Labels {
    let mut labels = namespace.metadata.labels.clone().unwrap_or_default();
    labels.insert(NAME_LABEL.into(), namespace.metadata.name.clone().unwrap_or_default());
    labels
}

/// Whether `pod` is in a namespace that `selector` selects, or without one, in `own_namespace`.
pub(crate) fn is_in_selected_namespace(
    own_namespace: &str,
    selector: Option<&LabelSelector>,
    pod: &Pod,
) -> bool {
    let Some(selector) = selector else { return pod.namespace == own_namespace };

    !pod.is_p4k && pod.namespace_labels.as_ref().is_some_and(|labels| selector.matches(labels))
}

impl NamespaceSet {
    /// The namespaces that `selector` could ever select, however they are labelled.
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

impl Default for NamespaceSet {
    fn default() -> Self {
        Self::Only(BTreeSet::new())
    }
}
