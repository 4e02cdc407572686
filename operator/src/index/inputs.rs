//! Applies inputs to the index, and marks the pipelines that they concern as dirty.

use std::collections::{BTreeMap, HashSet};

use p4k_crds::{Kind, Object};
use p4k_plan::PipelineName;
use p4k_service::watch::{Change, Watched};

use super::Index;
use super::messages::{ConfigMapVersion, Input};
use super::pipeline::Pipeline;

/// The UIDs of the objects that one input has changed, by pipeline.
type ChangedUids = BTreeMap<PipelineName, Vec<String>>;

impl Index {
    pub fn apply(&mut self, input: Input) {
        self.synced_watches.extend(listed_watch(&input));

        match input {
            Input::Objects(Kind::P4Pipeline, change) => self.update_pipelines(change),
            Input::Objects(kind, change) => self.update_objects(kind, change),
            Input::Nodes(change) => {
                if self.nodes.update_nodes(change) {
                    self.mark_dirty(|_| true);
                }
            }
            Input::Reports(change) => {
                if self.nodes.may_change_support(&change) {
                    self.mark_dirty(|_| true);
                }
                self.dirty.extend(self.nodes.update_reports(change));
            }
            Input::ConfigMaps(change) => self.update_config_maps(change),
            Input::Releases(change) => self.dirty.extend(self.published.observe(change)),
            Input::Built(name, build_id, outcome) => {
                self.update_pipeline(name, |pipeline| pipeline.finish_build(build_id, outcome))
            }
            Input::Loaded(name, digest, interface) => {
                self.update_pipeline(name, |pipeline| pipeline.finish_load(&digest, interface))
            }
        }
    }

    fn update_pipeline(&mut self, name: PipelineName, update: impl FnOnce(&mut Pipeline)) {
        if let Some(pipeline) = self.pipelines.get_mut(&name) {
            update(pipeline);
        }
        self.dirty.insert(name);
    }

    fn mark_dirty(&mut self, is_concerned: impl Fn(&Pipeline) -> bool) {
        let concerned = self.pipelines.values().filter(|pipeline| is_concerned(pipeline));
        self.dirty.extend(concerned.map(|pipeline| pipeline.name.clone()));
    }

    /// Marks a pipeline, those that share its quota, and those that may link to it.
    fn mark_dirty_with_dependents(&mut self, name: PipelineName) {
        // During the first lists every pipeline is marked anyway, and a scan for each would be quadratic.
        if self.is_synced() {
            self.mark_dirty(|pipeline| pipeline.name.namespace == name.namespace || pipeline.has_links());
        }
        self.dirty.insert(name);
    }

    fn update_pipelines(&mut self, change: Change<Watched>) {
        match change {
            Change::Listed(all) => {
                let listed = uids(&all);
                let gone: Vec<PipelineName> = self
                    .pipelines
                    .values()
                    .filter(|pipeline| !listed.contains(&pipeline.object.uid))
                    .map(|pipeline| pipeline.name.clone())
                    .collect();

                for name in gone {
                    self.remove_pipeline(name);
                }
                for watched in all {
                    self.apply_pipeline(watched, true);
                }
            }
            Change::Applied(watched) => self.apply_pipeline(watched, false),
            Change::Deleted(Watched { object, .. }) => {
                self.remove_pipeline(PipelineName::new(object.namespace, object.name))
            }
        }
    }

    fn apply_pipeline(&mut self, watched: Watched, from_list: bool) {
        let Watched { object, status } = watched;
        let name = PipelineName::new(&object.namespace, &object.name);
        let access = self.policy.access(&object.namespace);

        if self.statuses.observe(&object, &status, from_list) {
            self.dirty.insert(name.clone());
        }

        match self.pipelines.get_mut(&name) {
            Some(pipeline) if pipeline.object == object => return,
            Some(pipeline) if pipeline.object.uid == object.uid => pipeline.edit(object, access),
            // It is new, or has been deleted and created again under the same name.
            _ => {
                self.remove_pipeline(name.clone());
                self.pipelines.insert(name.clone(), Pipeline::new(object, access));
            }
        }
        self.mark_dirty_with_dependents(name);
    }

    fn remove_pipeline(&mut self, name: PipelineName) {
        if let Some(pipeline) = self.pipelines.remove(&name) {
            self.statuses.forget(&pipeline.object);
            self.removed.push(name.clone());
            self.mark_dirty_with_dependents(name);
        }
    }

    fn update_objects(&mut self, kind: Kind, change: Change<Watched>) {
        let mut changed = ChangedUids::new();
        match change {
            Change::Listed(all) => {
                let listed = uids(&all);
                let gone: Vec<_> = self
                    .catalog
                    .pipelines()
                    .flat_map(|name| self.catalog.objects(name).iter())
                    .filter(|object| object.kind == kind && !listed.contains(&object.uid))
                    .cloned()
                    .collect();

                for object in gone {
                    self.remove_object(&object, &mut changed);
                }
                for watched in all {
                    self.apply_object(watched, true, &mut changed);
                }
            }
            Change::Applied(watched) => self.apply_object(watched, false, &mut changed),
            Change::Deleted(watched) => self.remove_object(&watched.object, &mut changed),
        }

        for (name, uids) in changed {
            let fingerprint = self.catalog.objects(&name).fingerprint(kind);
            self.histories.entry(name.clone()).or_default().record(kind, fingerprint, uids);
            self.dirty.insert(name);
        }
    }

    fn apply_object(&mut self, watched: Watched, from_list: bool, changed: &mut ChangedUids) {
        let Watched { object, status } = watched;
        if self.statuses.observe(&object, &status, from_list) {
            self.dirty.insert(PipelineName::new(&object.namespace, object.pipeline().unwrap_or_default()));
        }

        let uid = object.uid.clone();
        for name in self.catalog.apply(object) {
            changed.entry(name).or_default().push(uid.clone());
        }
    }

    fn remove_object(&mut self, object: &Object, changed: &mut ChangedUids) {
        self.statuses.forget(object);

        if let Some(name) = self.catalog.remove(object.kind, &object.namespace, &object.name) {
            self.histories.entry(name.clone()).or_default().forget(&object.uid);
            // No remaining object has changed, but the pipeline has a new fingerprint to record.
            changed.entry(name).or_default();
        }
    }

    fn update_config_maps(&mut self, change: Change<ConfigMapVersion>) {
        let key = match change {
            Change::Listed(all) => {
                self.config_maps =
                    all.into_iter().map(|map| ((map.namespace, map.name), map.version)).collect();
                self.mark_dirty(|_| true);
                return;
            }
            Change::Applied(map) => {
                let key = (map.namespace, map.name);
                self.config_maps.insert(key.clone(), map.version);
                key
            }
            Change::Deleted(map) => {
                let key = (map.namespace, map.name);
                self.config_maps.remove(&key);
                key
            }
        };

        self.mark_dirty(|pipeline| pipeline.config_map().as_ref() == Some(&key));
    }
}

/// The name of the watch that `input` comes from, if it is a complete list.
fn listed_watch(input: &Input) -> Option<&'static str> {
    match input {
        Input::Objects(kind, Change::Listed(_)) => Some(kind.name()),
        Input::Nodes(Change::Listed(_)) => Some("nodes"),
        Input::Reports(Change::Listed(_)) => Some("reports"),
        Input::ConfigMaps(Change::Listed(_)) => Some("config maps"),
        Input::Releases(Change::Listed(_)) => Some("releases"),
        _ => None,
    }
}

fn uids(list: &[Watched]) -> HashSet<&String> {
    list.iter().map(|watched| &watched.object.uid).collect()
}
