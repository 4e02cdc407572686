//! Takes inputs into the index, and marks the pipelines that they concern.

use std::collections::{BTreeMap, HashSet};

use p4k_crds::{Kind, Object};
use p4k_plan::PipelineName;
use p4k_service::watch::{Change, Watched};

use super::pipeline::Pipeline;
use super::{ConfigMapVersion, Index, Input};

/// One for each kind, and those of nodes, reports, ConfigMaps and releases.
pub const WATCHES: usize = Kind::ALL.len() + 4;

impl Index {
    pub fn take(&mut self, input: Input) {
        self.listed.extend(match &input {
            Input::Objects(kind, Change::Listed(_)) => Some(kind.name()),
            Input::Nodes(Change::Listed(_)) => Some("nodes"),
            Input::Reports(Change::Listed(_)) => Some("reports"),
            Input::ConfigMaps(Change::Listed(_)) => Some("config maps"),
            Input::Releases(Change::Listed(_)) => Some("releases"),
            _ => None,
        });
        match input {
            Input::Objects(Kind::P4Pipeline, change) => self.take_pipelines(change),
            Input::Objects(kind, change) => self.take_objects(kind, change),
            Input::Nodes(change) => {
                if self.fleet.update_nodes(change) {
                    self.mark(|_| true);
                }
            }
            Input::Reports(change) => self.dirty.extend(self.fleet.update_reports(change)),
            Input::ConfigMaps(change) => self.take_config_maps(change),
            Input::Releases(change) => self.dirty.extend(self.published.observe(change)),
            Input::Built(name, ticket, outcome) => {
                self.change(name, |pipeline| pipeline.built(ticket, outcome))
            }
            Input::Loaded(name, digest, interface) => {
                self.change(name, |pipeline| pipeline.loaded(&digest, interface))
            }
        }
    }

    fn change(&mut self, name: PipelineName, change: impl FnOnce(&mut Pipeline)) {
        self.pipelines.get_mut(&name).map(change);
        self.dirty.insert(name);
    }

    fn mark(&mut self, concerned: impl Fn(&Pipeline) -> bool) {
        self.dirty.extend(
            self.pipelines
                .values()
                .filter(|pipeline| concerned(pipeline))
                .map(|pipeline| pipeline.name.clone()),
        );
    }

    /// Marks a pipeline, those that share its quota, and those that may link to it.
    fn mark_around(&mut self, name: PipelineName) {
        let has_links = |pipeline: &Pipeline| {
            pipeline.spec.iter().flat_map(|spec| &spec.ports).any(|port| port.link.is_some())
        };
        if self.listed.len() == WATCHES {
            self.mark(|pipeline| pipeline.name.namespace == name.namespace || has_links(pipeline));
        }
        self.dirty.insert(name);
    }

    fn take_pipelines(&mut self, change: Change<Watched>) {
        match change {
            Change::Listed(all) => {
                let listed: HashSet<&String> = all.iter().map(|watched| &watched.object.uid).collect();
                let gone = self.pipelines.values().filter(|pipeline| !listed.contains(&pipeline.object.uid));
                for name in gone.map(|pipeline| pipeline.name.clone()).collect::<Vec<_>>() {
                    self.remove_pipeline(name);
                }
                all.into_iter().for_each(|watched| self.apply_pipeline(watched, true));
            }
            Change::Applied(watched) => self.apply_pipeline(watched, false),
            Change::Deleted(Watched { object, .. }) => {
                self.remove_pipeline(PipelineName::new(object.namespace, object.name))
            }
        }
    }

    fn apply_pipeline(&mut self, Watched { object, status }: Watched, listed: bool) {
        let (name, access) =
            (PipelineName::new(&object.namespace, &object.name), self.policy.access(&object.namespace));
        if self.board.observe(&object, &status, listed) {
            self.dirty.insert(name.clone());
        }
        match self.pipelines.get_mut(&name) {
            Some(pipeline) if pipeline.object == object => return,
            Some(pipeline) if pipeline.object.uid == object.uid => pipeline.edit(object, access),
            _ => {
                self.remove_pipeline(name.clone());
                self.pipelines.insert(name.clone(), Pipeline::new(object, access));
            }
        }
        self.mark_around(name);
    }

    fn remove_pipeline(&mut self, name: PipelineName) {
        if let Some(pipeline) = self.pipelines.remove(&name) {
            self.board.forget(&pipeline.object);
            self.removed.push(name.clone());
            self.mark_around(name);
        }
    }

    fn take_objects(&mut self, kind: Kind, change: Change<Watched>) {
        // The UIDs of the objects that have changed, by pipeline.
        let mut changed = BTreeMap::new();
        match change {
            Change::Listed(all) => {
                let listed: HashSet<&String> = all.iter().map(|watched| &watched.object.uid).collect();
                let known = self.catalog.pipelines().flat_map(|name| self.catalog.objects(name).iter());
                let gone: Vec<_> = known
                    .filter(|object| object.kind == kind && !listed.contains(&object.uid))
                    .cloned()
                    .collect();
                gone.iter().for_each(|object| self.remove_object(object, &mut changed));
                all.into_iter().for_each(|watched| self.apply_object(watched, true, &mut changed));
            }
            Change::Applied(watched) => self.apply_object(watched, false, &mut changed),
            Change::Deleted(watched) => self.remove_object(&watched.object, &mut changed),
        }
        for (name, uids) in changed {
            self.histories.entry(name.clone()).or_default().record(
                kind,
                self.catalog.objects(&name).fingerprint(kind),
                uids,
            );
            self.dirty.insert(name);
        }
    }

    fn apply_object(
        &mut self,
        Watched { object, status }: Watched,
        listed: bool,
        changed: &mut BTreeMap<PipelineName, Vec<String>>,
    ) {
        if self.board.observe(&object, &status, listed) {
            self.dirty.insert(PipelineName::new(&object.namespace, object.pipeline().unwrap_or_default()));
        }
        let uid = object.uid.clone();
        for name in self.catalog.apply(object) {
            changed.entry(name).or_default().push(uid.clone());
        }
    }

    fn remove_object(&mut self, object: &Object, changed: &mut BTreeMap<PipelineName, Vec<String>>) {
        self.board.forget(object);
        if let Some(name) = self.catalog.remove(object.kind, &object.namespace, &object.name) {
            self.histories.entry(name.clone()).or_default().forget(&object.uid);
            changed.entry(name).or_default();
        }
    }

    fn take_config_maps(&mut self, change: Change<ConfigMapVersion>) {
        let key = match change {
            Change::Listed(all) => {
                self.config_maps =
                    all.into_iter().map(|map| ((map.namespace, map.name), map.version)).collect();
                return self.mark(|_| true);
            }
            Change::Applied(map) => {
                self.config_maps.insert((map.namespace.clone(), map.name.clone()), map.version);
                (map.namespace, map.name)
            }
            Change::Deleted(map) => {
                self.config_maps.remove(&(map.namespace.clone(), map.name.clone()));
                (map.namespace, map.name)
            }
        };
        self.mark(|pipeline| pipeline.config_map().as_ref() == Some(&key));
    }
}
