//! What the engine must know after a restart. It is kept beside the pins, and so lasts as long as they do.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use p4k_crds::Object;
use p4k_crds::release::Revision;
use p4k_datapath::{Datapath, Error};
use p4k_plan::{PipelineName, PortNumbers};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::locator::Owners;
use super::tracker::{Freeze, Snapshot, Stage, Tracker};

const OVERVIEW: &str = "overview";
/// Each accepted object has a note of its own, so that an edit rewrites only that.
const OBJECT: &str = "object-";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Overview {
    pipelines: Vec<PipelineNote>,
    pub owners: Owners,
    /// The host interfaces on which a change has not yet proved harmless.
    pub on_trial: BTreeSet<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct PipelineNote {
    namespace: String,
    name: String,
    uid: String,
    running: Option<Revision>,
    numbers: PortNumbers,
    undone: Option<String>,
}

#[derive(Debug, Default)]
pub struct Memory {
    pub overview: Overview,
    /// By UID.
    objects: BTreeMap<String, Arc<Object>>,
}

impl Memory {
    /// A note that cannot be read is as good as none.
    pub fn recall(datapath: &Datapath) -> Result<Self, Error> {
        let names = datapath.notes()?;
        let objects = names
            .iter()
            .filter(|name| name.starts_with(OBJECT))
            .filter_map(|name| read::<Object>(datapath, name));
        let objects = objects.map(|object| (object.uid.clone(), Arc::new(object))).collect();
        Ok(Self { overview: read(datapath, OVERVIEW).unwrap_or_default(), objects })
    }

    /// A tracker for each pipeline, and how each of them runs.
    pub fn trackers(&self, datapath: &Datapath) -> BTreeMap<PipelineName, (Tracker, Option<Snapshot>)> {
        let mut objects = BTreeMap::<_, Vec<_>>::new();
        for object in self.objects.values() {
            let pipeline = PipelineName::new(&object.namespace, object.pipeline().unwrap_or_default());
            objects.entry(pipeline).or_default().push(object.clone());
        }
        let restore = |note: &PipelineNote| {
            let name = PipelineName::new(&note.namespace, &note.name);
            let running = note.running.clone().zip(datapath.artifact(&name).cloned());
            let snapshot = running.map(|(mut revision, artifact)| {
                // The process may have died between loading a program and noting it.
                if !artifact.to_bytes().is_ok_and(|bytes| digest(&bytes) == revision.artifact.digest) {
                    revision.id.clear();
                }
                Snapshot { revision, artifact, objects: objects.remove(&name).unwrap_or_default() }
            });
            let mut tracker = Tracker::new(note.uid.clone());
            tracker.numbers = note.numbers.clone();
            tracker.freeze = note.undone.clone().map(|resources| Freeze::new(resources, snapshot.clone()));
            tracker.running = snapshot.clone().map(|Snapshot { revision, artifact, objects }| {
                let mut stage = Stage::new(revision, artifact);
                objects.iter().for_each(|object| stage.planner.remember(Object::clone(object)));
                stage
            });
            (name, (tracker, snapshot))
        };
        self.overview.pipelines.iter().map(restore).collect()
    }

    pub fn keep_overview(
        &mut self,
        datapath: &Datapath,
        trackers: &BTreeMap<PipelineName, Tracker>,
        owners: &Owners,
        on_trial: BTreeSet<String>,
    ) -> Result<(), Error> {
        let note = |(name, tracker): (&PipelineName, &Tracker)| PipelineNote {
            namespace: name.namespace.clone(),
            name: name.name.clone(),
            uid: tracker.uid.clone(),
            running: tracker.running.as_ref().map(|stage| stage.revision.clone()),
            numbers: tracker.numbers.clone(),
            undone: tracker.freeze.as_ref().map(|freeze| freeze.resources.clone()),
        };
        let overview =
            Overview { pipelines: trackers.iter().map(note).collect(), owners: owners.clone(), on_trial };
        if overview != self.overview {
            datapath.write_note(OVERVIEW, Some(&overview).filter(|_| !trackers.is_empty()))?;
            self.overview = overview;
        }
        Ok(())
    }

    /// Keeps the versions that are in effect, so that one which an invalid edit has replaced survives a restart.
    pub fn keep_objects(
        &mut self,
        datapath: &Datapath,
        trackers: &BTreeMap<PipelineName, Tracker>,
    ) -> Result<(), Error> {
        let stages = trackers.values().filter_map(|tracker| tracker.running.as_ref());
        let accepted: BTreeMap<_, _> =
            stages.flat_map(|stage| stage.planner.accepted()).map(|object| (&object.uid, object)).collect();
        let name = |uid: &str| format!("{OBJECT}{}", digest(uid.as_bytes()));
        for (uid, _) in self.objects.extract_if(.., |uid, _| !accepted.contains_key(uid)) {
            datapath.write_note(&name(&uid), None::<&Object>)?;
        }
        for (uid, object) in accepted {
            if self.objects.get(uid) != Some(object) {
                datapath.write_note(&name(uid), Some(object))?;
            }
            self.objects.insert(uid.clone(), object.clone());
        }
        Ok(())
    }
}

fn read<T: DeserializeOwned>(datapath: &Datapath, name: &str) -> Option<T> {
    datapath.read_note(name).inspect_err(|error| tracing::warn!(%error, "ignoring a note")).ok()?
}

fn digest(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}
