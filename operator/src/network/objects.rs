//! Reads the pod network's objects from their ConfigMap.

use std::collections::BTreeSet;
use std::fmt;

use anyhow::{Context, ensure};
use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::DynamicObject;
use kube::{Resource, ResourceExt};
use p4k_crds::{API_VERSION, Kind};

/// Marks the objects that are deleted once they are no longer listed.
pub const LABEL: &str = "p4k.dev/pod-network";
const DATA_KEY: &str = "objects.json";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub kind: Kind,
    pub name: String,
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind, self.name)
    }
}

/// The objects as they are to be applied, each before any that needs it. One bad object fails them all, since
/// leaving it out would delete it.
pub fn read(map: &ConfigMap) -> anyhow::Result<Vec<(Key, DynamicObject)>> {
    let text = map.data.as_ref().and_then(|data| data.get(DATA_KEY));
    let text = text.with_context(|| format!("it has no {DATA_KEY}"))?;
    let listed: Vec<DynamicObject> = serde_json::from_str(text).context("expected an array of objects")?;

    let mut seen = BTreeSet::new();
    let mut objects = Vec::new();
    for (index, object) in listed.into_iter().enumerate() {
        let (key, object) = adopt(object, map).with_context(|| format!("object {index}"))?;
        ensure!(seen.insert(key.clone()), "{key} is listed twice");
        objects.push((key, object));
    }

    objects.sort_by_key(|(key, _)| match key.kind {
        Kind::ActionProfile => 0,
        Kind::P4Pipeline => 2,
        _ => 1,
    });
    Ok(objects)
}

/// Whether two objects agree in all that is applied.
pub fn is_same(one: &DynamicObject, other: &DynamicObject) -> bool {
    one.data["spec"] == other.data["spec"]
        && one.labels() == other.labels()
        && one.annotations() == other.annotations()
        && one.owner_references() == other.owner_references()
}

/// Labels the object, and makes the ConfigMap its owner.
fn adopt(mut object: DynamicObject, map: &ConfigMap) -> anyhow::Result<(Key, DynamicObject)> {
    let types = object.types.as_ref().filter(|types| types.api_version == API_VERSION);
    let kind = types.and_then(|types| Kind::from_name(&types.kind)).context("it is not a p4k resource")?;
    let name = object.metadata.name.clone().filter(|name| !name.is_empty()).context("it has no name")?;

    // An owner must be in the namespace of what it owns.
    let namespace = object.namespace().or(map.namespace());
    ensure!(namespace == map.namespace(), "it is in another namespace");

    object.metadata.namespace = namespace;
    object.metadata.owner_references = Some(vec![map.owner_ref(&()).context("the ConfigMap has no uid")?]);
    object.labels_mut().insert(LABEL.into(), "true".into());
    Ok((Key { kind, name }, object))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn config_map(objects: &str) -> ConfigMap {
        let metadata = json!({"name": "p4k-network", "namespace": "p4k-system", "uid": "1"});
        serde_json::from_value(json!({"metadata": metadata, "data": {DATA_KEY: objects}})).unwrap()
    }

    fn object(kind: &str, name: &str) -> Value {
        json!({"apiVersion": API_VERSION, "kind": kind, "metadata": {"name": name}, "spec": {"a": 1}})
    }

    #[test]
    fn objects_are_labelled_owned_and_ordered_with_pipelines_last() {
        let listed =
            json!([object("P4Pipeline", "a"), object("TableEntry", "a"), object("ActionProfile", "b")]);
        let objects = read(&config_map(&listed.to_string())).unwrap();

        let keys: Vec<_> = objects.iter().map(|(key, _)| key.to_string()).collect();
        assert_eq!(keys, ["ActionProfile b", "TableEntry a", "P4Pipeline a"]);

        let owner = json!({"apiVersion": "v1", "kind": "ConfigMap", "name": "p4k-network", "uid": "1"});
        assert_eq!(
            json!(objects[0].1.metadata),
            json!({"name": "b", "namespace": "p4k-system", "labels": {LABEL: "true"}, "ownerReferences": [owner]})
        );
    }

    #[test]
    fn one_bad_object_makes_the_list_unreadable() {
        let good = object("TableEntry", "a");
        let mut elsewhere = object("TableEntry", "b");
        elsewhere["metadata"]["namespace"] = "shop".into();

        for bad in [object("Secret", "b"), object("TableEntry", ""), elsewhere, good.clone(), json!(1)] {
            assert!(read(&config_map(&json!([good, bad]).to_string())).is_err(), "{bad}");
        }
        for text in ["", "null", "{}", "[{"] {
            assert!(read(&config_map(text)).is_err(), "{text}");
        }
        assert!(read(&ConfigMap::default()).is_err());
    }

    #[test]
    fn what_the_server_adds_is_no_difference() {
        let (_, wanted) =
            read(&config_map(&json!([object("TableEntry", "a")]).to_string())).unwrap().remove(0);
        let mut present = wanted.clone();
        present.metadata.generation = Some(3);
        present.data["status"] = json!({"conditions": []});
        assert!(is_same(&present, &wanted));

        present.data["spec"]["a"] = 2.into();
        assert!(!is_same(&present, &wanted));
    }
}
