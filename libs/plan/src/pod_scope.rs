//! Which pods of other nodes an object needs, in terms that the API server can select by.
//!
//! A scope may take in more pods than its item selects, but never fewer.

use std::collections::BTreeSet;
use std::fmt;

use p4k_crds::{ForEachPod, LabelOperator, LabelSelector, Object};
use serde::Deserialize;
use serde_json::Value;

use crate::{HostAccess, NamespaceSet};

/// Each scope costs every node a connection to the API server, so beyond this many they are widened.
const MAX_SCOPES: usize = 32;
/// A selector travels in a URL.
const MAX_SELECTOR_BYTES: usize = 1024;
const MAX_NAME_BYTES: usize = 63;
const MAX_PREFIX_BYTES: usize = 253;

/// The default is every pod of the cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct PodScope {
    /// Absent for all namespaces.
    pub namespace: Option<String>,
    /// A label selector as the API server takes it, such as `app=web,tier in (a,b)`.
    pub labels: String,
}

impl PodScope {
    /// `access` is that of the object's namespace. An item that it forbids asks for nothing.
    pub fn asked_by(object: &Object, access: HostAccess) -> BTreeSet<Self> {
        let mut scopes = BTreeSet::new();

        let text = object.spec.as_str();
        if (text.contains("forEachPod") || text.contains("forEachPolicyRule"))
            && let Ok(spec) = serde_json::from_str(text)
        {
            collect(&spec, &object.namespace, access, &mut scopes);
        }
        scopes
    }

    /// A few scopes that together take in all the pods of `scopes`.
    pub fn fewest(scopes: &BTreeSet<Self>) -> BTreeSet<Self> {
        let is_covered = |scope: &Self| {
            let wider = [scope.without_labels(), Self { namespace: None, ..scope.clone() }, Self::default()];
            wider.iter().any(|wider| wider != scope && scopes.contains(wider))
        };
        let needed: BTreeSet<_> = scopes.iter().filter(|scope| !is_covered(scope)).cloned().collect();
        if needed.len() <= MAX_SCOPES {
            return needed;
        }

        // The namespace with the most selectors gives them up first.
        let all: Vec<_> = needed.iter().collect();
        let groups = all.chunk_by(|a, b| a.namespace == b.namespace);
        let wider = match groups.clone().max_by_key(|group| group.len()) {
            Some([first, _, ..]) if groups.count() <= MAX_SCOPES => first.without_labels(),
            _ => Self::default(),
        };
        Self::fewest(&needed.into_iter().chain([wider]).collect())
    }

    fn without_labels(&self) -> Self {
        Self { namespace: self.namespace.clone(), labels: String::new() }
    }
}

impl fmt::Display for PodScope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{{{}}}", self.namespace.as_deref().unwrap_or("*"), self.labels)
    }
}

/// Finds the items of every kind of object, wherever in the spec they are.
fn collect(value: &Value, namespace: &str, access: HostAccess, scopes: &mut BTreeSet<PodScope>) {
    if let Some(each) = value.get("forEachPod").and_then(|each| ForEachPod::deserialize(each).ok())
        && !needs_attachment(value)
    {
        let labels = selector_text(&each.pod_selector());
        let namespaces = namespaces(&each, namespace, access);
        scopes.extend(namespaces.into_iter().map(|namespace| PodScope { namespace, labels: labels.clone() }));
    }

    // A policy's peers may be anywhere.
    if value.get("forEachPolicyRule").is_some() && access == HostAccess::Granted {
        scopes.insert(PodScope::default());
    }

    for child in children(value) {
        collect(child, namespace, access, scopes);
    }
}

/// Whether an item uses a value that only a pod on this node has, and so is repeated for no other.
fn needs_attachment(value: &Value) -> bool {
    match value {
        Value::String(text) => text.contains("$(pod.port)") || text.contains("$(pod.mac)"),
        _ => children(value).any(needs_attachment),
    }
}

fn children(value: &Value) -> impl Iterator<Item = &Value> {
    let members = value.as_object().into_iter().flat_map(|object| object.values());

    members.chain(value.as_array().into_iter().flatten())
}

fn namespaces(each: &ForEachPod, own: &str, access: HostAccess) -> Vec<Option<String>> {
    match each.namespace_selector.as_ref().map(NamespaceSet::of) {
        None => vec![Some(own.into())],
        Some(_) if access == HostAccess::Denied => Vec::new(),
        Some(NamespaceSet::Only(names)) => {
            names.into_iter().filter(|name| is_dns_label(name)).map(Some).collect()
        }
        Some(NamespaceSet::AllExcept(_)) => vec![None],
    }
}

/// The terms that the API server would refuse are left out, since a watch with one would never start.
fn selector_text(selector: &LabelSelector) -> String {
    let mut terms = Vec::new();
    for (key, value) in selector.match_labels.iter().filter(|(key, value)| is_key(key) && is_name(value)) {
        terms.push(format!("{key}={value}"));
    }

    for term in selector.match_expressions.iter().filter(|term| is_key(&term.key)) {
        let key = &term.key;
        let has_values = !term.values.is_empty() && term.values.iter().all(|value| is_name(value));
        terms.push(match term.operator {
            LabelOperator::In if has_values => format!("{key} in ({})", term.values.join(",")),
            LabelOperator::NotIn if has_values => format!("{key} notin ({})", term.values.join(",")),
            LabelOperator::In | LabelOperator::NotIn => continue,
            LabelOperator::Exists => key.clone(),
            LabelOperator::DoesNotExist => format!("!{key}"),
        });
    }

    let mut room = MAX_SELECTOR_BYTES;
    terms.retain(|term| room.checked_sub(term.len() + 1).map(|left| room = left).is_some());
    terms.join(",")
}

fn is_key(key: &str) -> bool {
    match key.split_once('/') {
        Some((prefix, name)) => {
            prefix.len() <= MAX_PREFIX_BYTES && prefix.split('.').all(is_dns_label) && is_name(name)
        }
        None => is_name(key),
    }
}

/// Whether this can be a label's value, or its key after the prefix. The selector's keywords are avoided.
fn is_name(text: &str) -> bool {
    is_word(text, |c| c.is_ascii_alphanumeric(), "-_.") && !["in", "notin"].contains(&text)
}

fn is_dns_label(text: &str) -> bool {
    is_word(text, |c| c.is_ascii_lowercase() || c.is_ascii_digit(), "-")
}

fn is_word(text: &str, is_letter: fn(char) -> bool, inner: &str) -> bool {
    text.len() <= MAX_NAME_BYTES
        && text.starts_with(is_letter)
        && text.ends_with(is_letter)
        && text.chars().all(|c| is_letter(c) || inner.contains(c))
}

#[cfg(test)]
mod tests {
    use p4k_crds::Kind;
    use serde_json::json;

    use super::*;

    fn asked(item: Value, access: HostAccess) -> Vec<String> {
        let object = Object {
            kind: Kind::ActionProfile,
            namespace: "shop".into(),
            name: "pool".into(),
            uid: "pool".into(),
            generation: 1,
            created: 0,
            spec: (&json!({"groups": [{"members": [item]}]})).into(),
        };
        PodScope::asked_by(&object, access).iter().map(PodScope::to_string).collect()
    }

    fn scope(namespace: impl ToString, labels: impl ToString) -> PodScope {
        PodScope { namespace: Some(namespace.to_string()), labels: labels.to_string() }
    }

    #[test]
    fn an_item_asks_for_its_labels_unless_it_takes_only_local_pods() {
        let each = json!({"matchLabels": {"app": "web"}, "matchExpressions": [
            {"key": "example.com/tier", "operator": "NotIn", "values": ["a", "b"]},
            {"key": "old", "operator": "DoesNotExist"},
        ]});
        let item = |value| json!({"forEachPod": each, "params": {"to": value}});

        assert_eq!(
            asked(item("$(pod.ip)"), HostAccess::Denied),
            ["shop/{app=web,example.com/tier notin (a,b),!old}"]
        );
        assert!(asked(item("$(pod.port)"), HostAccess::Denied).is_empty());
    }

    #[test]
    fn terms_that_the_api_server_would_refuse_are_left_out() {
        let each = json!({
            "matchLabels": {"a/b/c": "x", "Upper.com/k": "x", "dash": "-x", "empty": "", "long": "x".repeat(64), "ok": "x"},
            "matchExpressions": [
                {"key": "none", "operator": "In"},
                {"key": "many", "operator": "In", "values": vec!["value"; 1000]},
            ],
        });

        assert_eq!(asked(json!({"forEachPod": each}), HostAccess::Denied), ["shop/{ok=x}"]);
    }

    #[test]
    fn only_host_access_reaches_other_namespaces() {
        let named =
            json!({"key": "kubernetes.io/metadata.name", "operator": "In", "values": ["a", "b", "../c"]});
        let by_name = json!({"forEachPod": {"namespaceSelector": {"matchExpressions": [named]}}});
        let by_label = json!({"forEachPod": {"namespaceSelector": {"matchLabels": {"x": "y"}}}});
        let policies = json!({"forEachPolicyRule": {"verdict": "Allow"}});

        for (item, expected) in
            [(by_name, &["a/{}", "b/{}"][..]), (by_label, &["*/{}"]), (policies, &["*/{}"])]
        {
            assert_eq!(asked(item.clone(), HostAccess::Granted), expected);
            assert!(asked(item, HostAccess::Denied).is_empty());
        }
    }

    #[test]
    fn too_many_scopes_are_widened_where_they_are_densest() {
        let noisy = (0..100).map(|number| scope("noisy", format!("app={number}")));
        let scopes = noisy.chain([scope("quiet", "a"), scope("quiet", "b")]).collect();
        assert_eq!(
            PodScope::fewest(&scopes),
            [scope("noisy", ""), scope("quiet", "a"), scope("quiet", "b")].into()
        );

        let scattered = (0..100).map(|number| scope(number, "app=web")).collect();
        assert_eq!(PodScope::fewest(&scattered), [PodScope::default()].into());
    }
}
