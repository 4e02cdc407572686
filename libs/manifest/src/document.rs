//! Picks out p4k's resources and ConfigMaps from other documents, and makes the checks that the API server would.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use p4k_artifact::names::{self, NameError, quote};
use p4k_crds::{API_VERSION, GROUP, Kind, Object};
use p4k_plan::Problem;

use crate::node::{MapBuilder, MapEntry, Node, Value};
use crate::place::TextStart;
use crate::{Finding, Place, shape};

pub const DEFAULT_NAMESPACE: &str = "default";
/// Leaves room for a suffix within the 253 characters of a name.
const MAX_GENERATED_NAME: usize = 200;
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

/// The namespace and the name of an object.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NamespacedName {
    pub namespace: String,
    pub name: String,
}

pub type ConfigMap = BTreeMap<String, ConfigMapValue>;

/// The value of one key of a ConfigMap.
#[derive(Clone, Debug)]
pub struct ConfigMapValue {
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
        self.root.follow(field).key.place(&self.path)
    }

    pub(crate) fn config_map_name(&self) -> Option<&str> {
        self.root.get("spec")?.get("source")?.get("configMap")?.text_of("name")
    }

    /// The file that `source.file` names, which is relative to the manifest.
    pub(crate) fn program_path(&self) -> Option<PathBuf> {
        let file = self.root.get("spec")?.get("source")?.text_of("file")?;
        Some(self.path.parent()?.join(file)).filter(|_| self.object.kind == Kind::P4Pipeline)
    }

    pub(crate) fn text_at(&self, field: &str) -> TextStart {
        self.root.follow(field).value.text_start(&self.path)
    }

    /// `None` for a document that is not p4k's.
    pub(crate) fn read(
        path: &Arc<Path>,
        root: &Node,
        namespace: Option<&str>,
    ) -> Result<Option<Self>, Finding> {
        let Some(kind) = kind(path, root)? else { return Ok(None) };
        let NamespacedName { namespace, name } = namespaced_name(path, root, namespace)?;
        let spec = root.get("spec").ok_or_else(|| root.place(path).says("`spec` is missing"))?;
        if let Some(list) = shape::list_for_map(kind, spec) {
            return Err(list.place(path).says("this must be a map, not a list"));
        }

        Ok(Some(Self { object: object(kind, namespace, name, spec), path: path.clone(), root: root.clone() }))
    }

    /// A resource that stands for a part of a file that is not a manifest.
    pub(crate) fn generated(path: &Arc<Path>, kind: Kind, namespace: &str, name: String, spec: Node) -> Self {
        let mut metadata = MapBuilder::at(spec.line).text("name", &name);
        if namespace != DEFAULT_NAMESPACE {
            metadata = metadata.text("namespace", namespace);
        }
        let object = object(kind, namespace.into(), name, &spec);

        let root = MapBuilder::at(spec.line).text("apiVersion", API_VERSION).text("kind", kind.name());
        Self {
            object,
            path: path.clone(),
            root: root.map("metadata", Some(metadata)).node("spec", spec).end(),
        }
    }
}

/// As a manifest.
impl serde::Serialize for Document {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.root.serialize(serializer)
    }
}

fn object(kind: Kind, namespace: String, name: String, spec: &Node) -> Object {
    let uid = uid(kind, &namespace, &name);
    Object { kind, namespace, name, uid, generation: 1, created: 0, spec: (&spec.to_json("spec")).into() }
}

pub fn uid(kind: Kind, namespace: &str, name: &str) -> String {
    format!("{kind}/{namespace}/{name}")
}

/// The nearest name that a resource can have: `MyIngress.ipv4_lpm` gives `myingress-ipv4-lpm`.
pub fn valid_name(text: &str) -> String {
    if text.len() <= MAX_GENERATED_NAME && text.split('.').all(is_dns_label) {
        return text.into();
    }

    let words = text.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let mut name = Vec::from_iter(words).join("-").to_ascii_lowercase();
    name.truncate(MAX_GENERATED_NAME);

    if name.is_empty() { "main".into() } else { name.trim_end_matches('-').into() }
}

/// The kind of a p4k resource. A document that seems meant as one, but is misspelt, is an error.
fn kind(path: &Arc<Path>, root: &Node) -> Result<Option<Kind>, Finding> {
    let in_any_case = |field: &str| {
        let entry = root.entries().find(|entry| entry.name.eq_ignore_ascii_case(field));
        entry.and_then(|entry| entry.value.text()).unwrap_or_default()
    };
    let version = in_any_case("apiVersion");
    let name = in_any_case("kind");
    let names_a_pipeline = root.get("spec").is_some_and(|spec| spec.get("pipeline").is_some());
    if version.is_empty() && name.is_empty() && names_a_pipeline {
        return Err(root.place(path).says("`apiVersion` and `kind` are missing"));
    }

    let group = version.split('/').next().unwrap_or_default();
    let kind = Kind::from_name(name);
    // Other API groups have a Meter or a Register too, so the kind counts only if the group looks like a typo of ours.
    let is_ours = group.starts_with("p4k")
        || kind.is_some() && (!group.contains('.') || names::closest(group, [GROUP]).is_some());
    if !is_ours || name == "P4NodeState" {
        return Ok(None);
    }

    check_fields(path, root, TOP_FIELDS)?;
    let at = |field| root.follow(field).key.place(path);
    if version != API_VERSION {
        return Err(at("apiVersion").says(NameError::unknown("apiVersion", version, [API_VERSION])));
    }
    let unknown = || NameError::unknown("kind", name, Kind::ALL.iter().map(|kind| kind.name()));
    kind.map(Some).ok_or_else(|| at("kind").says(unknown()))
}

fn check_fields(path: &Arc<Path>, map: &Node, valid: &str) -> Result<(), Finding> {
    match map.entries().find(|entry| !valid.split(' ').any(|valid| valid == entry.name)) {
        Some(MapEntry { name, key, .. }) => {
            Err(key.place(path).says(NameError::unknown("field", name, valid.split(' '))))
        }
        None => Ok(()),
    }
}

/// Checks an object's metadata. A kustomization's `namespace` overrides the object's own.
pub fn namespaced_name(
    path: &Arc<Path>,
    root: &Node,
    namespace: Option<&str>,
) -> Result<NamespacedName, Finding> {
    let metadata = root.get("metadata").ok_or_else(|| root.place(path).says("`metadata` is missing"))?;
    check_fields(path, metadata, METADATA_FIELDS)?;
    check_labels_and_annotations(path, metadata)?;

    let name = dns_name(path, metadata, "name")?;
    let name = name.ok_or_else(|| metadata.place(path).says("`metadata.name` is missing"))?;
    let own_namespace = dns_name(path, metadata, "namespace")?;
    let namespace = namespace.or(own_namespace).unwrap_or(DEFAULT_NAMESPACE);
    Ok(NamespacedName { namespace: namespace.into(), name: name.into() })
}

fn check_labels_and_annotations(path: &Arc<Path>, metadata: &Node) -> Result<(), Finding> {
    let maps = ["labels", "annotations"].into_iter().filter_map(|map| metadata.get(map));
    for MapEntry { name, value, .. } in maps.flat_map(Node::entries) {
        if matches!(value.value, Value::Bool(_) | Value::Number(_)) {
            let message = format!("the value of {} must be text; quote it", quote(name));
            return Err(value.place(path).says(message));
        }
    }
    Ok(())
}

/// Reads `metadata.name` or `metadata.namespace`. An empty one counts as absent.
fn dns_name<'a>(path: &Arc<Path>, metadata: &'a Node, field: &str) -> Result<Option<&'a str>, Finding> {
    let Some(node) = metadata.get(field) else { return Ok(None) };
    let Some(text) = node.text() else {
        return Err(node.place(path).says(format_args!("metadata.{field} must be text; quote it")));
    };
    if text.is_empty() {
        return Ok(None);
    }

    if field == "namespace" && (text.len() > 63 || text.contains('.')) {
        return Err(node.place(path).says("a namespace has at most 63 characters, and no dot"));
    }
    if text.len() > 253 || !text.split('.').all(is_dns_label) {
        let message = format!(
            "{} is not a valid {field}; valid: lower-case letters and digits, with - or . between",
            quote(text)
        );
        return Err(node.place(path).says(message));
    }
    Ok(Some(text))
}

fn is_dns_label(text: &str) -> bool {
    let is_legal = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
    !text.is_empty() && text.chars().all(is_legal) && text.trim_matches('-') == text
}

pub fn config_map(path: &Arc<Path>, root: &Node) -> Result<ConfigMap, Finding> {
    let mut map = ConfigMap::new();
    for MapEntry { name, value, .. } in root.get("data").into_iter().flat_map(Node::entries) {
        let bytes = value.text().unwrap_or_default().into();
        map.insert(name.into(), ConfigMapValue { bytes, start: value.text_start(path) });
    }

    for MapEntry { name, key, value } in root.get("binaryData").into_iter().flat_map(Node::entries) {
        let digits: String = value.text().unwrap_or_default().split_whitespace().collect();
        let bytes = BASE64_STANDARD
            .decode(digits)
            .map_err(|error| key.place(path).says(format_args!("invalid base64: {error}")))?;
        map.insert(name.into(), ConfigMapValue { bytes, start: TextStart(Place::file(path)) });
    }
    Ok(map)
}
