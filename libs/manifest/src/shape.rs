//! Finds a list where the schema has a map. The API server refuses it, but serde would read it field by field,
//! and so take `[]` for a selector that selects everything.

use std::sync::LazyLock;

use p4k_crds::Kind;
use serde_json::Value as Json;

use crate::node::{Node, Value};

pub fn list_for_map(kind: Kind, spec: &Node) -> Option<&Node> {
    static DEFINITIONS: LazyLock<Vec<Json>> = LazyLock::new(p4k_crds::definitions);

    let definition =
        DEFINITIONS.iter().find(|definition| definition["spec"]["names"]["kind"] == kind.name())?;
    find(spec, definition.pointer("/spec/versions/0/schema/openAPIV3Schema/properties/spec")?)
}

fn find<'a>(node: &'a Node, schema: &Json) -> Option<&'a Node> {
    match (&node.value, schema.get("properties")) {
        (Value::List(_), Some(_)) => Some(node),
        (Value::List(items), None) => items.iter().find_map(|item| find(item, schema.get("items")?)),
        (_, fields) => node.entries().find_map(|entry| find(entry.value, fields?.get(entry.name)?)),
    }
}
