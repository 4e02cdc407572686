//! The ConfigMaps that the operator owns: writes releases, and deletes what nothing uses.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::mem;

use p4k_crds::release::{ArtifactRef, Release};
use p4k_plan::PipelineName;
use p4k_service::watch::Change;

use super::messages::Write;
use super::outbox::Outbox;

#[derive(Default)]
pub struct Published {
    /// By ConfigMap name.
    releases: HashMap<String, StoredRelease>,
    /// The artifact parts that the last sweep found unused.
    unused_parts: BTreeSet<String>,
}

struct StoredRelease {
    /// What the API server has, or will have once our write arrives. `None` if it is unreadable.
    release: Option<Box<Release>>,
    /// While a write is on its way, a different release from the watch is an older one.
    in_flight: bool,
}

impl StoredRelease {
    fn observed(release: Option<Box<Release>>) -> Self {
        Self { release, in_flight: false }
    }
}

impl Published {
    /// Records a watch event. Returns the pipelines whose releases someone else may have changed.
    pub fn observe(&mut self, change: Change<(String, Option<Box<Release>>)>) -> Vec<PipelineName> {
        let replaced: Vec<StoredRelease> = match change {
            Change::Listed(all) => {
                let all = all.into_iter().map(|(name, release)| (name, StoredRelease::observed(release)));
                mem::replace(&mut self.releases, all.collect()).into_values().collect()
            }
            Change::Applied((name, release)) => self.observe_one(name, release).into_iter().collect(),
            Change::Deleted((name, _)) => self.releases.remove(&name).into_iter().collect(),
        };

        replaced
            .into_iter()
            .filter_map(|stored| stored.release)
            .map(|release| PipelineName::new(release.namespace, release.name))
            .collect()
    }

    /// Returns what someone else has overwritten.
    fn observe_one(&mut self, name: String, release: Option<Box<Release>>) -> Option<StoredRelease> {
        match self.releases.get_mut(&name) {
            Some(stored) if stored.release == release => {
                stored.in_flight = false;
                None
            }
            Some(stored) if stored.in_flight => None,
            _ => self.releases.insert(name, StoredRelease::observed(release)),
        }
    }

    pub fn release(&self, pipeline_uid: &str) -> Option<&Release> {
        self.releases.get(&Release::config_map_name(pipeline_uid))?.release.as_deref()
    }

    /// Writes `release`, unless the API server has it already.
    pub fn publish(&mut self, release: &Release, out: &mut Outbox) {
        if self.release(&release.uid) == Some(release) {
            return;
        }

        let release = Box::new(release.clone());
        let stored = StoredRelease { release: Some(release.clone()), in_flight: true };
        self.releases.insert(Release::config_map_name(&release.uid), stored);
        out.write(Write::Release(release));
    }

    /// Deletes the releases of all but these pipelines.
    pub fn retain_releases<'a>(&mut self, pipeline_uids: impl Iterator<Item = &'a str>, out: &mut Outbox) {
        let wanted: HashSet<String> = pipeline_uids.map(Release::config_map_name).collect();

        for (name, _) in self.releases.extract_if(|name, _| !wanted.contains(name)) {
            out.write(Write::DeleteConfigMap(name));
        }
    }

    /// Deletes the artifact parts among `config_maps` that two sweeps in a row find unused. The time between
    /// covers a build that has published and not yet reported, and a node that is still fetching.
    pub fn sweep_artifacts<'a>(
        &mut self,
        config_maps: impl Iterator<Item = &'a String>,
        used_digests: &HashSet<&str>,
        out: &mut Outbox,
    ) {
        let unused: BTreeSet<String> = config_maps
            .filter(|name| ArtifactRef::digest_in(name).is_some_and(|digest| !used_digests.contains(digest)))
            .cloned()
            .collect();

        for name in unused.intersection(&self.unused_parts) {
            out.write(Write::DeleteConfigMap(name.clone()));
        }
        self.unused_parts = &unused - &self.unused_parts;
    }
}
