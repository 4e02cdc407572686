//! What the engine must know after a restart.
//!
//! It is saved in the datapath's *notes*, which are small named values beside the pins, and last as long as the
//! pins do. The field names here are a stored format.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use p4k_artifact::Artifact;
use p4k_crds::Object;
use p4k_crds::release::Revision;
use p4k_datapath::{Datapath, Error};
use p4k_plan::{PipelineName, PortNumbers, ServiceIds};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::locator::VethOwners;
use super::tracker::{RevisionState, Rollback, Snapshot, Tracker};

const OVERVIEW_NOTE: &str = "overview";
const SERVICE_IDS_NOTE: &str = "service-ids";
/// Each accepted object has a note of its own, so that an edit rewrites only that.
const OBJECT_NOTE_PREFIX: &str = "object-";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Overview {
    pipelines: Vec<PipelineNote>,
    pub owners: VethOwners,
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
    /// The fingerprint of the resources that were rolled back, if any were.
    undone: Option<String>,
}

/// A copy of what the notes hold, so that only changes are written.
#[derive(Debug, Default)]
pub struct Checkpoint {
    pub overview: Overview,
    pub service_ids: ServiceIds,
    /// By UID.
    objects: BTreeMap<String, Arc<Object>>,
}

pub struct RestoredPipeline {
    pub tracker: Tracker,
    /// How the pipeline runs, if it does.
    pub snapshot: Option<Snapshot>,
}

impl Checkpoint {
    /// A note that cannot be read is ignored.
    pub fn load(datapath: &Datapath) -> Result<Self, Error> {
        let objects = datapath
            .notes()?
            .iter()
            .filter(|name| name.starts_with(OBJECT_NOTE_PREFIX))
            .filter_map(|name| read::<Object>(datapath, name))
            .map(|object| (object.uid.clone(), Arc::new(object)))
            .collect();

        Ok(Self {
            overview: read(datapath, OVERVIEW_NOTE).unwrap_or_default(),
            service_ids: read(datapath, SERVICE_IDS_NOTE).unwrap_or_default(),
            objects,
        })
    }

    pub fn restore_pipelines(&self, datapath: &Datapath) -> BTreeMap<PipelineName, RestoredPipeline> {
        let mut objects = BTreeMap::<_, Vec<_>>::new();
        for object in self.objects.values() {
            let pipeline = PipelineName::new(&object.namespace, object.pipeline().unwrap_or_default());
            objects.entry(pipeline).or_default().push(object.clone());
        }

        let mut pipelines = BTreeMap::new();
        for note in &self.overview.pipelines {
            let name = PipelineName::new(&note.namespace, &note.name);
            let snapshot = note.snapshot(datapath.artifact(&name), objects.remove(&name).unwrap_or_default());
            let tracker = note.tracker(snapshot.as_ref());
            pipelines.insert(name, RestoredPipeline { tracker, snapshot });
        }
        pipelines
    }

    /// The objects that were in effect when they were last saved.
    pub fn objects(&self) -> impl Iterator<Item = &Arc<Object>> {
        self.objects.values()
    }

    /// The rollbacks of the `unproven` pipelines are not known to have helped, and so are not saved. An agent that
    /// restarts meanwhile puts those changes on trial again.
    pub fn save_overview(
        &mut self,
        datapath: &Datapath,
        trackers: &BTreeMap<PipelineName, Tracker>,
        owners: &VethOwners,
        on_trial: BTreeSet<String>,
        unproven: &BTreeSet<PipelineName>,
    ) -> Result<(), Error> {
        let note = |(name, tracker)| {
            let note = PipelineNote::new(name, tracker);
            PipelineNote { undone: note.undone.filter(|_| !unproven.contains(name)), ..note }
        };
        let pipelines = trackers.iter().map(note).collect();
        let overview = Overview { pipelines, owners: owners.clone(), on_trial };
        if overview == self.overview {
            return Ok(());
        }

        // The note is deleted with the last pipeline, so that nothing stays pinned.
        let content = (!trackers.is_empty()).then_some(&overview);
        datapath.write_note(OVERVIEW_NOTE, content)?;
        self.overview = overview;
        Ok(())
    }

    pub fn save_service_ids(
        &mut self,
        datapath: &Datapath,
        trackers: &BTreeMap<PipelineName, Tracker>,
        ids: &ServiceIds,
    ) -> Result<(), Error> {
        // As with the overview, nothing stays pinned after the last pipeline.
        let none = ServiceIds::default();
        let ids = if trackers.is_empty() || ids.is_empty() { &none } else { ids };
        if *ids == self.service_ids {
            return Ok(());
        }

        datapath.write_note(SERVICE_IDS_NOTE, Some(ids).filter(|ids| !ids.is_empty()))?;
        self.service_ids = ids.clone();
        Ok(())
    }

    /// Saves the version of each object that is in effect. After an invalid edit the API server no longer has it.
    pub fn save_objects(
        &mut self,
        datapath: &Datapath,
        trackers: &BTreeMap<PipelineName, Tracker>,
    ) -> Result<(), Error> {
        let accepted: BTreeMap<_, _> = trackers
            .values()
            .filter_map(|tracker| tracker.running.as_ref())
            .flat_map(|running| running.planner.accepted())
            .map(|object| (&object.uid, object))
            .collect();

        for (uid, _) in self.objects.extract_if(.., |uid, _| !accepted.contains_key(uid)) {
            datapath.write_note(&object_note_name(&uid), None::<&Object>)?;
        }

        for (uid, object) in accepted {
            if self.objects.get(uid) != Some(object) {
                datapath.write_note(&object_note_name(uid), Some(object))?;
            }
            self.objects.insert(uid.clone(), object.clone());
        }
        Ok(())
    }
}

impl PipelineNote {
    fn new(name: &PipelineName, tracker: &Tracker) -> Self {
        Self {
            namespace: name.namespace.clone(),
            name: name.name.clone(),
            uid: tracker.uid.clone(),
            running: tracker.running.as_ref().map(|running| running.revision.clone()),
            numbers: tracker.numbers.clone(),
            undone: tracker.rollback.as_ref().map(|rollback| rollback.fingerprint.clone()),
        }
    }

    /// `artifact` is the one that the datapath runs.
    fn snapshot(&self, artifact: Option<&Arc<Artifact>>, objects: Vec<Arc<Object>>) -> Option<Snapshot> {
        let mut revision = self.running.clone()?;
        let artifact = artifact?.clone();

        // The process may have died between saving a revision and switching to it. With an empty id, the next
        // pass takes the released revision for a new one, and loads it.
        if !artifact.to_bytes().is_ok_and(|bytes| digest(&bytes) == revision.artifact.digest) {
            revision.id.clear();
        }

        Some(Snapshot { revision, artifact, objects })
    }

    fn tracker(&self, snapshot: Option<&Snapshot>) -> Tracker {
        let mut tracker = Tracker::new(self.uid.clone());
        tracker.numbers = self.numbers.clone();
        tracker.rollback =
            self.undone.clone().map(|fingerprint| Rollback::new(fingerprint, snapshot.cloned()));

        if let Some(snapshot) = snapshot {
            let mut running = RevisionState::new(snapshot.revision.clone(), snapshot.artifact.clone());
            for object in &snapshot.objects {
                running.planner.remember(Object::clone(object));
            }
            tracker.running = Some(running);
        }
        tracker
    }
}

fn object_note_name(uid: &str) -> String {
    format!("{OBJECT_NOTE_PREFIX}{}", digest(uid.as_bytes()))
}

fn read<T: DeserializeOwned>(datapath: &Datapath, name: &str) -> Option<T> {
    datapath.read_note(name).inspect_err(|error| tracing::warn!(%error, "ignoring a note")).ok()?
}

fn digest(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}
