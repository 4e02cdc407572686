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
use crate::{Finding, Place, yaml};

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

    /// Keys such as `n` and `on`, which are names here but would reach a cluster as `false` and `true`.
    pub(crate) fn boolean_keys(&self) -> Vec<Finding> {
        let (mut found, mut pending) = (Vec::new(), vec![&self.root]);
        while let Some(node) = pending.pop() {
            pending.extend(node.items());
            for (name, key, value) in node.members() {
                pending.push(value);
                if let (Value::BareKey(_), Some(truth)) = (&key.value, yaml::boolean(name)) {
                    found.push(
                        key.place(&self.path)
                            .says(format_args!("kubectl reads the key `{name}` as {truth}; quote it")),
                    );
                }
            }
        }
        found
    }
}

fn kind(path: &Arc<Path>, root: &Node) -> Result<Option<Kind>, Finding> {
    let (version, name) =
        (root.text_of("apiVersion").unwrap_or_default(), root.text_of("kind").unwrap_or_default());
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
    let read = |field| {
        let Some(node) = metadata.get(field) else { return Ok(None) };
        let text = node
            .text()
            .ok_or_else(|| node.place(path).says(format_args!("metadata.{field} must be text; quote it")))?;
        let legal = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "-.".contains(c);
        if text.len() > 253 || !text.chars().all(legal) || text.trim_matches(['-', '.']) != text {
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
