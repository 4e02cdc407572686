//! The programs that are loaded: the one that each pipeline runs, and those that wait to be freed.

mod injector;
mod object;
mod ports;
mod preload;
mod punts;
mod queues;
mod replicas;
mod stats;
mod version;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

pub use injector::PacketInjector;
use libbpf_rs::OpenObject;
pub use object::ObjectTraits;
use p4k_artifact::ports::MAX_ID;
use p4k_artifact::{Artifact, PortId};
pub use ports::PortRecords;
pub use preload::OnLoaded;
use preload::{Preload, Threads};
pub use punts::{PUNTS, Punt, Punts};
pub use stats::{Audit, DropReason, STATS, Stats};
pub use version::Version;
use version::{Draft, Record};

use crate::abi::{MAX_PROGRAMS, Role};
use crate::error::{Error, Result};
use crate::kernel::{bpffs, loader};
use crate::shared::SharedMaps;
use crate::{Desired, Enforcement, Pipeline, PipelineName, Port, Program, Tier, Xdp2Tc};

/// How long a slot stays unused, so that a frame which waits in a queue finds its own program or none.
const SLOT_QUARANTINE: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub struct Pipelines {
    /// Holds a folder for each slot in use.
    folder: PathBuf,
    pub running: BTreeMap<PipelineName, Version>,
    pub injectors: BTreeMap<PipelineName, Weak<PacketInjector>>,
    /// Slots to which chains or frames may still lead.
    retiring: BTreeSet<u32>,
    /// Slots that were freed lately, and when. They are not reused yet.
    quarantined: BTreeMap<u32, Instant>,
    /// The program that the verifier last rejected for each pipeline, so that each `apply` does not load it again.
    rejections: BTreeMap<PipelineName, Rejection>,
    /// Each shares maps with its pipeline's running version, and so must not outlive that.
    preloads: BTreeMap<PipelineName, Preload>,
    threads: Threads,
}

#[derive(Debug)]
struct Rejection {
    artifact: Arc<Artifact>,
    xdp: Option<Xdp2Tc>,
    error: Arc<Error>,
}

impl Pipelines {
    /// Adopts each pipeline's latest complete version. Every other slot in `folder` starts to retire.
    pub fn adopt(folder: PathBuf) -> Result<Self> {
        let mut retiring: BTreeSet<u32> =
            bpffs::list(&folder)?.iter().filter_map(|name| name.parse().ok()).collect();

        let mut records = Vec::new();
        for &slot in &retiring {
            if let Some(record) = Version::record_in(&folder.join(slot.to_string()))? {
                records.push((slot, record));
            }
        }
        records.sort_by_key(|(_, record)| std::cmp::Reverse(record.sequence));

        let mut running = BTreeMap::new();
        for (slot, record) in records {
            if !running.contains_key(&record.pipeline) {
                retiring.remove(&slot);
                let version = Version::adopt(folder.join(slot.to_string()), slot, record)?;
                running.insert(version.record.pipeline.clone(), version);
            }
        }

        Ok(Self {
            folder,
            running,
            retiring,
            quarantined: BTreeMap::new(),
            injectors: BTreeMap::new(),
            rejections: BTreeMap::new(),
            preloads: BTreeMap::new(),
            threads: Threads::default(),
        })
    }

    /// Loads and fills `program`, unless it runs already. The version that it replaces starts to retire.
    pub fn ensure(
        &mut self,
        name: &PipelineName,
        pipeline: &Pipeline,
        program: &Program,
        xdp: Option<Xdp2Tc>,
        shared: &SharedMaps,
    ) -> Result<(), Arc<Error>> {
        let role = self.role(name, pipeline);
        if let Some(version) = self.running.get_mut(name)
            && version.satisfies(&program.artifact, role, xdp)
        {
            // The next comparison is then one of pointers.
            version.artifact = program.artifact.clone();
            return Ok(());
        }

        if let Some(known) = self.rejection(name, &program.artifact, xdp) {
            return Err(known.error.clone());
        }

        let (draft, loaded) = match self.take_preload(name, &program.artifact, role, xdp) {
            Some(preload) => preload.finish(),
            None => {
                let (draft, open) = self.draft(name, &program.artifact, role, xdp, shared)?;
                (draft, loader::load(open))
            }
        };

        let slot = draft.slot;
        let folder = self.folder.join(slot.to_string());
        let version = loaded.and_then(|loaded| {
            let mut version =
                Version::install(folder.clone(), draft, &loaded, self.running.get(name), shared)?;
            version.fill(Some(&program.state), flood_set(pipeline))?;
            version.commit()?;
            Ok(version)
        });

        match version.map_err(Arc::new) {
            Ok(version) => {
                tracing::info!(pipeline = %name, slot, xdp = xdp.is_some(), "loaded a program");
                self.rejections.remove(name);
                if let Some(old) = self.running.insert(name.clone(), version) {
                    self.retiring.insert(old.slot);
                }
                Ok(())
            }
            Err(error) => {
                if let Error::Rejected { log, .. } = &*error {
                    tracing::warn!(pipeline = %name, %error, "the whole log is written at the debug level");
                    tracing::debug!(pipeline = %name, "{log}");
                    let rejection =
                        Rejection { artifact: program.artifact.clone(), xdp, error: error.clone() };
                    self.rejections.insert(name.clone(), rejection);
                }

                if Version::remove(&folder, slot, shared).is_err() {
                    self.retiring.insert(slot);
                }
                Err(error)
            }
        }
    }

    /// Starts to load `artifact` on another thread, unless that is needless or under way. Returns whether `ensure`
    /// would still have to wait for the verifier. Any other problem is left for `ensure` to report.
    pub fn preload(
        &mut self,
        name: &PipelineName,
        pipeline: &Pipeline,
        artifact: &Arc<Artifact>,
        xdp: Option<Xdp2Tc>,
        shared: &SharedMaps,
        on_loaded: &OnLoaded,
    ) -> bool {
        let role = self.role(name, pipeline);
        let started = self.take_preload(name, artifact, role, xdp);

        let runs = self.running.get(name).is_some_and(|version| version.satisfies(artifact, role, xdp));
        if runs || self.rejection(name, artifact, xdp).is_some() {
            return false;
        }
        if let Some(started) = started {
            return !self.preloads.entry(name.clone()).or_insert(started).is_done();
        }
        if !self.threads.has_room() {
            return true;
        }

        let draft = self.draft(name, artifact, role, xdp, shared);
        let preload =
            draft.and_then(|(draft, open)| Preload::start(draft, open, &self.threads, on_loaded.clone()));
        preload.map(|preload| self.preloads.insert(name.clone(), preload)).is_ok()
    }

    /// Gives up the loads of all other pipelines.
    pub fn retain_preloads(&mut self, names: &BTreeSet<PipelineName>) {
        self.preloads.retain(|name, _| names.contains(name));
    }

    pub fn any_preloads(&self) -> bool {
        !self.preloads.is_empty()
    }

    /// Removes the pipeline's preload, and returns it if it is the one that is wanted.
    fn take_preload(
        &mut self,
        name: &PipelineName,
        artifact: &Arc<Artifact>,
        role: Role,
        xdp: Option<Xdp2Tc>,
    ) -> Option<Preload> {
        self.preloads.remove(name).filter(|Preload { draft, .. }| {
            draft.artifact == *artifact && draft.record.role == role && draft.record.xdp == xdp
        })
    }

    fn rejection(
        &self,
        name: &PipelineName,
        artifact: &Arc<Artifact>,
        xdp: Option<Xdp2Tc>,
    ) -> Option<&Rejection> {
        self.rejections.get(name).filter(|known| known.artifact == *artifact && known.xdp == xdp)
    }

    fn draft(
        &mut self,
        name: &PipelineName,
        artifact: &Arc<Artifact>,
        role: Role,
        xdp: Option<Xdp2Tc>,
        shared: &SharedMaps,
    ) -> Result<(Draft, OpenObject)> {
        let object = ObjectTraits::of(artifact)?;
        if !object.handles_offloads && (role.is_audit || role.is_platform) {
            let why = "a program of format 1 can be neither audited nor the platform's; compile it again";
            return Err(Error::Unsupported(why.into()));
        }

        let slot = self.free_slot()?;
        let previous = self.running.get(name);
        let record = Record {
            pipeline: name.clone(),
            sequence: previous.map_or(0, |old| old.record.sequence + 1),
            xdp,
            object,
            role,
        };
        Draft::new(slot, record, artifact, previous, shared)
    }

    /// A pipeline keeps its id from one version to the next. Versions of format 1 have none.
    fn role(&self, name: &PipelineName, pipeline: &Pipeline) -> Role {
        let running = self.running.values().map(|version| &version.record);
        let records = running.chain(self.preloads.values().map(|preload| &preload.draft.record));
        let taken: BTreeSet<u16> = records.clone().map(|record| record.role.id).collect();
        let own = records.filter(|record| record.pipeline == *name);
        let kept = own.map(|record| record.role.id).find(|&id| id != 0);

        // At random, so that a new pipeline seldom gets the id of one whose last frames are still on their way.
        let unused = || std::iter::repeat_with(rand::random).find(|id| *id != 0 && !taken.contains(id));
        Role {
            id: kept.or_else(unused).unwrap_or_default(),
            is_platform: pipeline.tier == Tier::Platform,
            is_audit: pipeline.enforcement == Enforcement::Audit,
        }
    }

    /// Starts to retire the pipelines that are no longer desired.
    pub fn retire_others(&mut self, desired: &Desired) {
        self.rejections.retain(|name, _| desired.contains_key(name));
        self.injectors.retain(|name, injector| desired.contains_key(name) && injector.strong_count() > 0);

        for (name, version) in self.running.extract_if(.., |name, _| !desired.contains_key(name)) {
            self.preloads.remove(&name);
            self.retiring.insert(version.slot);
        }
    }

    pub fn any_retiring(&self) -> bool {
        !self.retiring.is_empty()
    }

    /// Call it only when no frame can reach a retiring version any more.
    pub fn free_retired(&mut self, shared: &SharedMaps) -> Result<()> {
        while let Some(&slot) = self.retiring.first() {
            Version::remove(&self.folder.join(slot.to_string()), slot, shared)?;
            self.retiring.remove(&slot);
            self.quarantined.insert(slot, Instant::now());
        }
        Ok(())
    }

    /// The lowest free slot, since low slots are reached by direct jumps. A version takes an even slot and the next.
    fn free_slot(&mut self) -> Result<u32> {
        let running = self.running.values().map(|version| &version.slot);
        let preloading = self.preloads.values().map(|preload| &preload.draft.slot);
        let taken: BTreeSet<_> = running.chain(preloading).chain(&self.retiring).collect();
        self.quarantined.retain(|_, since| since.elapsed() < SLOT_QUARANTINE);

        let is_free = |slot: &u32| !taken.contains(slot) && !self.quarantined.contains_key(slot);
        let free = (2..MAX_PROGRAMS).step_by(2).find(is_free);
        free.ok_or(Error::Full { what: "programs", limit: MAX_PROGRAMS / 2 - 1 })
    }
}

/// The ports that a flood goes to: all but the CPU port.
pub fn flood_set(pipeline: &Pipeline) -> impl Iterator<Item = PortId> {
    pipeline.ports.range(..=MAX_ID).filter(|(_, port)| **port != Port::Down).map(|(id, _)| *id)
}
