//! Reads Kubernetes' own objects without their managed fields, which a client can nest too deeply to parse.

use std::borrow::Cow;
use std::collections::BTreeMap;

use kube::Resource;
use kube::core::ObjectMeta;
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer};
use serde_json::value::{RawValue, to_raw_value};

/// A `K` that is parsed without `metadata.managedFields` if it cannot be parsed with them.
///
/// Watch this in place of any `K` that tenants can write. Otherwise one object could make every list fail.
#[derive(Clone, Debug)]
pub struct Lean<K>(pub K);

impl<'de, K: DeserializeOwned> Deserialize<'de> for Lean<K> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = Box::<RawValue>::deserialize(deserializer)?;
        let read = |text: &RawValue| serde_json::from_str(text.get());
        read(&text).or_else(|_| read(&without_managed_fields(&text)?)).map(Self).map_err(Error::custom)
    }
}

fn without_managed_fields(object: &RawValue) -> serde_json::Result<Box<RawValue>> {
    let members = |text: &RawValue| serde_json::from_str::<BTreeMap<String, Box<RawValue>>>(text.get());
    let mut object = members(object)?;
    if let Some(text) = object.get_mut("metadata") {
        let mut metadata = members(text)?;
        metadata.remove("managedFields");
        *text = to_raw_value(&metadata)?;
    }
    to_raw_value(&object)
}

impl<K: Resource> Resource for Lean<K> {
    type DynamicType = K::DynamicType;
    type Scope = K::Scope;

    fn kind(dynamic: &K::DynamicType) -> Cow<'_, str> {
        K::kind(dynamic)
    }

    fn group(dynamic: &K::DynamicType) -> Cow<'_, str> {
        K::group(dynamic)
    }

    fn version(dynamic: &K::DynamicType) -> Cow<'_, str> {
        K::version(dynamic)
    }

    fn plural(dynamic: &K::DynamicType) -> Cow<'_, str> {
        K::plural(dynamic)
    }

    fn metadata_api() -> bool {
        K::metadata_api()
    }

    fn meta(&self) -> &ObjectMeta {
        self.0.meta()
    }

    fn meta_mut(&mut self) -> &mut ObjectMeta {
        self.0.meta_mut()
    }
}

#[cfg(test)]
mod tests {
    use k8s_openapi::api::core::v1::Pod;
    use kube::core::WatchEvent;

    use super::*;

    #[test]
    fn managed_fields_of_any_depth_are_passed_over() {
        let deep = r#"{"f:a":"#.repeat(300) + "{}" + &"}".repeat(300);
        let pod = format!(r#"{{"metadata": {{"name": "web", "managedFields": [{{"fieldsV1": {deep}}}]}}}}"#);
        assert!(serde_json::from_str::<Pod>(&pod).is_err());
        let event = serde_json::from_str(&format!(r#"{{"type": "ADDED", "object": {pod}}}"#)).unwrap();
        let WatchEvent::<Lean<Pod>>::Added(Lean(pod)) = event else { panic!("{event:?}") };
        assert_eq!(pod.metadata.name.as_deref(), Some("web"));
    }
}
