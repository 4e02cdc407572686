//! Tells p4k's resources and ConfigMaps from other documents, and checks what the API server would of them.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use p4k_artifact::names::{self, NameError, quote};
use p4k_crds::{API_VERSION, GROUP, Kind, Object};
use p4k_plan::Problem;

use crate::node::{Node, Value};
use crate::place::TextStart;
use crate::{Finding, Place, shape};

const TOP_FIELDS: &str = "apiVersion kind metadata spec status";
const METADATA_FIELDS: &str = "name namespace labels annotations finalizers ownerReferences generateName uid \
    resourceVersion generation creationTimestamp deletionTimestamp deletionGracePeriodSeconds managedFields selfLink";

/// A p4k resource in a file.
#[derive(Clone, Debug)]
pub struct Document {
    pub object: Object,
    path: Arc<Path>,
    root: Node,
}

pub type ConfigMap = BTreeMap<String, Embedded>;

/// One key of a ConfigMap.
#[derive(Clone, Debug)]
pub struct Embedded {
    pub bytes: Vec<u8>,
    pub start: TextStart,
}

impl Document {
    /// Puts a problem of this object at the line of its field.
    pub fn finding(&self, problem: &Problem) -> Finding {
        self.place_of(&problem.field).says(format_args!("{}: {problem}", self.object))
    }

    /// Where a field such as `spec.entries[2].action` is, or the nearest of its parents that is written.
    pub fn place_of(&self, field: &str) -> Place {
        self.root.follow(field).0.place(&self.path)
    }

    pub(crate) fn config_map_name(&self) -> Option<&str> {
        self.root.get("spec")?.get("source")?.get("configMap")?.text_of("name")
    }

    pub(crate) fn text_at(&self, field: &str) -> TextStart {
        self.root.follow(field).1.text_start(&self.path)
    }

    /// `None` for a document that is not p4k's.
    pub(crate) fn read(
        path: &Arc<Path>,
        root: &Node,
        namespace: Option<&str>,
    ) -> Result<Option<Self>, Finding> {
        let Some(kind) = kind(path, root)? else { return Ok(None) };
        let (namespace, name) = identity(path, root, namespace)?;
        let spec = root.get("spec").ok_or_else(|| root.place(path).says("`spec` is missing"))?;
        if let Some(list) = shape::list_for_map(kind, spec) {
            return Err(list.place(path).says("this must be a map, not a list"));
        }
        let uid = format!("{kind}/{namespace}/{name}");
        let object = Object {
            kind,
            namespace,
            name,
            uid,
            generation: 1,
            created: 0,
            spec: (&spec.to_json("spec")).into(),
        };
        Ok(Some(Self { object, path: path.clone(), root: root.clone() }))
    }
}

fn kind(path: &Arc<Path>, root: &Node) -> Result<Option<Kind>, Finding> {
    let in_any_case = |field: &str| {
        let member = root.members().find(|(name, ..)| name.eq_ignore_ascii_case(field));
        member.and_then(|(.., value)| value.text()).unwrap_or_default()
    };
    let (version, name) = (in_any_case("apiVersion"), in_any_case("kind"));
    if version.is_empty()
        && name.is_empty()
        && root.get("spec").is_some_and(|spec| spec.get("pipeline").is_some())
    {
        return Err(root.place(path).says("`apiVersion` and `kind` are missing"));
    }
    let group = version.split('/').next().unwrap_or_default();
    let kind = Kind::from_name(name);
    // Other groups have a Meter or a Register too, so those are ours only under a group that is nearly ours.
    let is_ours = group.starts_with("p4k")
        || kind.is_some() && (!group.contains('.') || names::closest(group, [GROUP]).is_some());
    if !is_ours || name == "P4NodeState" {
        return Ok(None);
    }
    check_fields(path, root, TOP_FIELDS)?;
    let at = |field| root.follow(field).0.place(path);
    if version != API_VERSION {
        return Err(at("apiVersion").says(NameError::unknown("apiVersion", version, [API_VERSION])));
    }
    let unknown = || NameError::unknown("kind", name, Kind::ALL.iter().map(|kind| kind.name()));
    kind.map(Some).ok_or_else(|| at("kind").says(unknown()))
}

fn check_fields(path: &Arc<Path>, map: &Node, valid: &str) -> Result<(), Finding> {
    match map.members().find(|(name, ..)| !valid.split(' ').any(|valid| valid == *name)) {
        Some((name, key, _)) => {
            Err(key.place(path).says(NameError::unknown("field", name, valid.split(' '))))
        }
        None => Ok(()),
    }
}

/// The namespace and the name. A kustomization's `namespace` overrides the object's own.
pub fn identity(path: &Arc<Path>, root: &Node, namespace: Option<&str>) -> Result<(String, String), Finding> {
    let metadata = root.get("metadata").ok_or_else(|| root.place(path).says("`metadata` is missing"))?;
    check_fields(path, metadata, METADATA_FIELDS)?;
    let mut values =
        ["labels", "annotations"].into_iter().filter_map(|map| metadata.get(map)).flat_map(Node::members);
    if let Some((name, _, value)) =
        values.find(|(.., value)| matches!(value.value, Value::Bool(_) | Value::Number(_)))
    {
        return Err(value
            .place(path)
            .says(format_args!("the value of {} must be text; quote it", quote(name))));
    }
    let read = |field| {
        let Some(node) = metadata.get(field) else { return Ok(None) };
        let text = node
            .text()
            .ok_or_else(|| node.place(path).says(format_args!("metadata.{field} must be text; quote it")))?;
        let legal = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
        let is_label =
            |part: &str| !part.is_empty() && part.chars().all(legal) && part.trim_matches('-') == part;
        if field == "namespace" && (text.len() > 63 || text.contains('.')) {
            return Err(node.place(path).says("a namespace has at most 63 characters, and no dot"));
        }
        if text.len() > 253 || !text.is_empty() && !text.split('.').all(is_label) {
            let message = format!(
                "{} is not a valid {field}; valid: lower-case letters and digits, with - or . between",
                quote(text)
            );
            return Err(node.place(path).says(message));
        }
        Ok(Some(text).filter(|text| !text.is_empty()))
    };
    let name = read("name")?.ok_or_else(|| metadata.place(path).says("`metadata.name` is missing"))?;
    Ok((namespace.or(read("namespace")?).unwrap_or("default").into(), name.into()))
}

pub fn config_map(path: &Arc<Path>, root: &Node) -> Result<ConfigMap, Finding> {
    let mut map = ConfigMap::new();
    for (name, _, value) in root.get("data").into_iter().flat_map(Node::members) {
        let bytes = value.text().unwrap_or_default().into();
        map.insert(name.into(), Embedded { bytes, start: value.text_start(path) });
    }
    for (name, key, value) in root.get("binaryData").into_iter().flat_map(Node::members) {
        let digits: String = value.text().unwrap_or_default().split_whitespace().collect();
        let bytes = BASE64_STANDARD
            .decode(digits)
            .map_err(|error| key.place(path).says(format_args!("invalid base64: {error}")))?;
        map.insert(name.into(), Embedded { bytes, start: TextStart(Place::file(path)) });
    }
    Ok(map)
}
