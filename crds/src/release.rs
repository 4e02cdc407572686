//! What the operator tells agents to run.
//!
//! Both releases and artifacts are ConfigMaps in the operator's namespace, where tenants cannot write. Agents
//! take programs and ports from these alone, never from a P4Pipeline's spec or status.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::ConfigMap;
use kube::core::ObjectMeta;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::{P4PipelineSpec, Source};

/// Selects the ConfigMaps that hold a [`Release`].
pub const RELEASE_SELECTOR: &str = "p4k.dev/role=release";
/// Selects the ConfigMaps that hold a part of an artifact.
pub const ARTIFACT_SELECTOR: &str = "p4k.dev/role=artifact";

const ROLE_LABEL: &str = "p4k.dev/role";
const RELEASE_KEY: &str = "release.json";
const PART_KEY: &str = "part";
/// A ConfigMap holds at most 1 MiB.
const PART_BYTES: usize = 768 << 10;

/// The revisions of one pipeline, and which nodes run which.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Release {
    pub namespace: String,
    pub name: String,
    /// The P4Pipeline's UID.
    pub uid: String,
    /// The revision that every node is to end up on.
    pub target: Revision,
    /// Set during a rollout: the revision of the nodes that are not `admitted` yet.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub previous: Option<Revision>,
    /// The nodes that the rollout has told to run `target`.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub admitted: BTreeSet<String>,
    /// The targets of interrupted rollouts, each with the nodes that stay on it until they are admitted again.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub superseded: Vec<(Revision, BTreeSet<String>)>,
    /// More nodes of `admitted` and `superseded`. Those two need name only the nodes whose agents cannot read this.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ranges: Option<NodeRanges>,
}

/// Sets of nodes as ranges of names. A rollout goes in order of name, so these do not grow with the cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeRanges {
    /// A Node that was created after this Unix time is in no range, whatever its name.
    pub created_by: i64,
    pub admitted: Vec<NameRange>,
    /// In the order of [`Release::superseded`].
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub superseded: Vec<Vec<NameRange>>,
}

/// The names from `first` to `last`, both included, in byte order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NameRange {
    pub first: String,
    pub last: String,
}

/// Which of a release's revisions a node is told to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Assignment {
    Admitted,
    /// A position in [`Release::superseded`].
    Superseded(usize),
    Waiting,
}

/// A compiled program with the settings that the operator has checked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Revision {
    /// Equal revisions have equal ids.
    pub id: String,
    pub artifact: ArtifactRef,
    /// The pipeline's spec, without `source` and `rollout`.
    pub spec: P4PipelineSpec,
}

/// Where to find a compiled program.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ArtifactRef {
    /// The SHA-256 of the artifact's bytes, in hexadecimal.
    pub digest: String,
    /// How many ConfigMaps hold it.
    pub parts: u16,
    /// A digest of all that it was compiled from, so that a restarted operator need not compile it again.
    pub input: String,
    /// The kernel memory that its tables and externs take on a node, as quotas count it.
    pub map_bytes: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum ReleaseError {
    #[error("ConfigMap {name} is not a release that this version reads: {source}")]
    Unreadable { name: String, source: serde_json::Error },
    #[error("the stored parts of artifact {0} do not match its digest")]
    Damaged(String),
}

impl Release {
    /// Like [`Self::revision_for_node`], for a node that is older than the rollout.
    pub fn revision_for(&self, node: &str) -> &Revision {
        self.revision_for_node(node, i64::MIN)
    }

    /// The revision that a node must run now. `created` is the Unix time of its Node's creation.
    pub fn revision_for_node(&self, name: &str, created: i64) -> &Revision {
        let revision = match self.assignment(name, created) {
            Assignment::Admitted => None,
            Assignment::Superseded(at) => self.superseded.get(at).map(|(revision, _)| revision),
            Assignment::Waiting => self.previous.as_ref(),
        };
        revision.unwrap_or(&self.target)
    }

    pub fn assignment(&self, name: &str, created: i64) -> Assignment {
        let ranges = self.ranges.as_ref().filter(|ranges| created <= ranges.created_by);
        let is_within = |ranges: &Vec<NameRange>| ranges.iter().any(|range| range.contains(name));

        if self.admitted.contains(name) || ranges.is_some_and(|ranges| is_within(&ranges.admitted)) {
            return Assignment::Admitted;
        }

        let has_node = |(at, (_, names)): (usize, &(Revision, BTreeSet<String>))| {
            names.contains(name) || ranges.and_then(|ranges| ranges.superseded.get(at)).is_some_and(is_within)
        };
        self.superseded
            .iter()
            .enumerate()
            .position(has_node)
            .map_or(Assignment::Waiting, Assignment::Superseded)
    }

    /// Every revision that some node may be told to run.
    pub fn revisions(&self) -> impl Iterator<Item = &Revision> {
        let superseded = self.superseded.iter().map(|(revision, _)| revision);
        [&self.target].into_iter().chain(&self.previous).chain(superseded)
    }

    pub fn config_map_name(pipeline_uid: &str) -> String {
        format!("p4k-release-{pipeline_uid}")
    }

    pub fn to_config_map(&self) -> ConfigMap {
        ConfigMap {
            metadata: metadata(Self::config_map_name(&self.uid), "release"),
            data: Some([(RELEASE_KEY.into(), serde_json::json!(self).to_string())].into()),
            ..ConfigMap::default()
        }
    }

    pub fn from_config_map(map: &ConfigMap) -> Result<Self, ReleaseError> {
        let text = map.data.as_ref().and_then(|data| data.get(RELEASE_KEY));
        serde_json::from_str(text.map_or("", String::as_str)).map_err(|source| ReleaseError::Unreadable {
            name: map.metadata.name.clone().unwrap_or_default(),
            source,
        })
    }
}

impl NameRange {
    pub fn contains(&self, name: &str) -> bool {
        (self.first.as_str()..=self.last.as_str()).contains(&name)
    }
}

impl Revision {
    pub fn new(artifact: ArtifactRef, spec: &P4PipelineSpec) -> Self {
        let spec = P4PipelineSpec { source: Source::default(), rollout: None, ..spec.clone() };
        let digest = Sha256::digest(serde_json::json!([artifact.digest, spec]).to_string());

        Self { id: hex::encode(&digest[..6]), artifact, spec }
    }
}

impl ArtifactRef {
    /// Splits an artifact into immutable ConfigMaps.
    pub fn publish(bytes: &[u8], input: String, map_bytes: u64) -> (Self, Vec<ConfigMap>) {
        let parts = u16::try_from(bytes.len().div_ceil(PART_BYTES)).unwrap_or(u16::MAX);
        let reference = Self { digest: hex::encode(Sha256::digest(bytes)), parts, input, map_bytes };

        let chunks = reference.config_map_names().zip(bytes.chunks(PART_BYTES));
        let maps = chunks.map(|(name, chunk)| part_config_map(name, chunk)).collect();
        (reference, maps)
    }

    pub fn config_map_names(&self) -> impl Iterator<Item = String> {
        (0..self.parts).map(|part| format!("p4k-artifact-{}-{part}", self.digest))
    }

    /// The digest of the artifact that the ConfigMap of this name is a part of.
    pub fn digest_in(config_map_name: &str) -> Option<&str> {
        let (digest, _part) = config_map_name.strip_prefix("p4k-artifact-")?.split_once('-')?;
        Some(digest)
    }

    /// Joins the ConfigMaps of `config_map_names`, in that order, and checks the digest.
    pub fn assemble(&self, maps: &[ConfigMap]) -> Result<Vec<u8>, ReleaseError> {
        let parts = maps.iter().filter_map(|map| Some(&map.binary_data.as_ref()?.get(PART_KEY)?.0[..]));
        let bytes = parts.collect::<Vec<_>>().concat();

        if hex::encode(Sha256::digest(&bytes)) != self.digest {
            return Err(ReleaseError::Damaged(self.digest.clone()));
        }
        Ok(bytes)
    }
}

fn part_config_map(name: String, bytes: &[u8]) -> ConfigMap {
    ConfigMap {
        metadata: metadata(name, "artifact"),
        binary_data: Some([(PART_KEY.into(), ByteString(bytes.into()))].into()),
        immutable: Some(true),
        data: None,
    }
}

fn metadata(name: String, role: &str) -> ObjectMeta {
    let labels = [(ROLE_LABEL, role), ("app.kubernetes.io/managed-by", "p4k-operator")];
    let labels = BTreeMap::from(labels.map(|(key, value)| (key.into(), value.into())));

    ObjectMeta { name: Some(name), labels: Some(labels), ..ObjectMeta::default() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_artifact_comes_back_only_from_all_its_parts_in_order() {
        let bytes: Vec<u8> = (0..1_100_000u32).map(|n| (n % 251) as u8).collect();
        let (reference, mut maps) = ArtifactRef::publish(&bytes, String::new(), 0);
        assert_eq!(maps.len(), 2);
        assert_eq!(ArtifactRef::digest_in(maps[1].metadata.name.as_ref().unwrap()), Some(&*reference.digest));
        assert_eq!(reference.assemble(&maps).unwrap(), bytes);
        assert!(reference.assemble(&maps[..1]).is_err());

        maps.reverse();
        assert!(reference.assemble(&maps).is_err());
    }
}
