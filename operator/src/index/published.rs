//! The ConfigMaps that the operator owns: keeps releases as decided, and collects what nothing uses.

use std::collections::{BTreeSet, HashMap, HashSet};

use p4k_crds::release::{ArtifactRef, Release};
use p4k_plan::PipelineName;
use p4k_service::watch::Change;

use super::{Outbox, Write};

#[derive(Default)]
pub struct Published {
    /// By ConfigMap name.
    releases: HashMap<String, Stored>,
    /// The artifact parts that the last sweep found unused.
    unused: BTreeSet<String>,
}

struct Stored {
    /// What the API server has, or will have once our write arrives.
    release: Option<Box<Release>>,
    in_flight: bool,
}

impl Published {
    /// Returns the pipelines whose releases someone else has changed.
    pub fn observe(&mut self, change: Change<(String, Option<Box<Release>>)>) -> Vec<PipelineName> {
        let replaced: Vec<Stored> = match change {
            Change::Listed(all) => {
                let all = all.into_iter().map(|(name, release)| (name, Stored { release, in_flight: false }));
                std::mem::replace(&mut self.releases, all.collect()).into_values().collect()
            }
            Change::Applied((name, release)) => match self.releases.get_mut(&name) {
                Some(stored) if stored.in_flight || stored.release == release => {
                    stored.in_flight &= stored.release != release;
                    Vec::new()
                }
                _ => self.releases.insert(name, Stored { release, in_flight: false }).into_iter().collect(),
            },
            Change::Deleted((name, _)) => self.releases.remove(&name).into_iter().collect(),
        };
        replaced
            .into_iter()
            .filter_map(|stored| stored.release)
            .map(|release| PipelineName::new(release.namespace, release.name))
            .collect()
    }

    pub fn release(&self, pipeline_uid: &str) -> Option<&Release> {
        self.releases.get(&Release::config_map_name(pipeline_uid))?.release.as_deref()
    }

    pub fn publish(&mut self, release: &Release, out: &mut Outbox) {
        if self.release(&release.uid) != Some(release) {
            let release = Box::new(release.clone());
            self.releases.insert(
                Release::config_map_name(&release.uid),
                Stored { release: Some(release.clone()), in_flight: true },
            );
            out.write(Write::Release(release));
        }
    }

    /// Deletes the releases of all but these pipelines.
    pub fn keep_releases<'a>(&mut self, pipeline_uids: impl Iterator<Item = &'a str>, out: &mut Outbox) {
        let wanted: HashSet<String> = pipeline_uids.map(Release::config_map_name).collect();
        for (name, _) in self.releases.extract_if(|name, _| !wanted.contains(name)) {
            out.write(Write::DeleteConfigMap(name));
        }
    }

    /// Deletes the artifact parts among `config_maps` that two sweeps in a row find unused. The time between
    /// covers a build that has published and not yet reported, and a node that is still fetching.
    pub fn sweep<'a>(
        &mut self,
        config_maps: impl Iterator<Item = &'a String>,
        used: &HashSet<&str>,
        out: &mut Outbox,
    ) {
        let unused = config_maps
            .filter(|name| ArtifactRef::digest_in(name).is_some_and(|digest| !used.contains(digest)));
        let (stale, fresh): (BTreeSet<_>, _) = unused.cloned().partition(|name| self.unused.contains(name));
        self.unused = fresh;
        stale.into_iter().for_each(|name| out.write(Write::DeleteConfigMap(name)));
    }
}
