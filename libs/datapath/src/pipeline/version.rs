//! One loaded program of a pipeline, with its maps.

use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use libbpf_rs::{MapHandle, OpenObject};
use p4k_artifact::state::PipelineState;
use p4k_artifact::{Artifact, PortId, Traits};
use serde::{Deserialize, Serialize};

use super::object::ObjectTraits;
use super::ports::{self, Ports};
use super::punts::PUNTS;
use super::queues::{QUEUES, Queues};
use super::replicas::{REPLICAS, Replicas, Stale};
use super::stats::STATS;
use crate::abi::{Role, TC_BATCH_PROGRAM, TC_COPY_PROGRAM, TC_PROGRAM, XDP_PROGRAM};
use crate::error::{Doing, Error, Result, StateError};
use crate::kernel::loader::Loaded;
use crate::kernel::{WordArray, blob, bpffs, loader, maps};
use crate::shared::{BATCH_PROGRAMS, SharedMaps, TC_PROGRAMS, XDP_PROGRAMS};
use crate::state::{NewMaps, State};
use crate::{PipelineName, Xdp2Tc};

const ARTIFACT: &str = "artifact";
const RECORD: &str = "record";
/// The maps that pass from one version to the next.
const INHERITED: [&str; 2] = [STATS, PUNTS];

/// Describes a version, and is pinned once that is filled. A pipeline runs the one with the highest `sequence`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub pipeline: PipelineName,
    pub sequence: u64,
    /// Absent if the XDP program is not loaded.
    pub xdp: Option<Xdp2Tc>,
    #[serde(default)]
    pub object: ObjectTraits,
    #[serde(default)]
    pub role: Role,
}

#[derive(Debug)]
pub struct Version {
    pub slot: u32,
    pub record: Record,
    pub artifact: Arc<Artifact>,
    pub state: State,
    pub ports: Ports,
    /// The last fill found no room for a table's second image, so a new version must take over.
    pub is_cramped: bool,
    pub queues: Option<Queues>,
    replicas: Replicas,
    folder: PathBuf,
}

/// A version that has its slot and its maps, and whose programs are yet to pass the verifier.
pub struct Draft {
    pub slot: u32,
    pub record: Record,
    pub artifact: Arc<Artifact>,
    maps: NewMaps,
    low_ports: WordArray,
}

/// One of a version's BPF programs, and its place in the node's program arrays.
struct ProgramSlot {
    name: &'static str,
    array: &'static str,
    slot: u32,
}

/// The programs that a version needs, in the order in which they are installed.
fn program_slots(slot: u32, record: &Record, artifact: &Artifact) -> Vec<ProgramSlot> {
    let mut programs = Vec::new();
    if record.object.handles_offloads {
        programs.push(ProgramSlot { name: TC_BATCH_PROGRAM, array: BATCH_PROGRAMS, slot });
    }
    programs.push(ProgramSlot { name: TC_PROGRAM, array: TC_PROGRAMS, slot });
    if artifact.traits.replicates {
        programs.push(ProgramSlot { name: TC_COPY_PROGRAM, array: TC_PROGRAMS, slot: slot + 1 });
    }
    if record.xdp.is_some() {
        programs.push(ProgramSlot { name: XDP_PROGRAM, array: XDP_PROGRAMS, slot });
    }
    programs
}

impl Draft {
    /// Also returns the object to load.
    pub fn new(
        slot: u32,
        record: Record,
        artifact: &Arc<Artifact>,
        previous: Option<&Version>,
        shared: &SharedMaps,
    ) -> Result<(Self, OpenObject)> {
        let programs = program_slots(slot, &record, artifact);
        let names: Vec<_> = programs.iter().map(|program| program.name).collect();
        let mut open = shared.open_object(&artifact.object, slot, record.xdp.unwrap_or_default(), &names)?;
        loader::set_role(&mut open, record.role)?;

        if let Some(previous) = previous {
            INHERITED.iter().try_for_each(|name| loader::share(&mut open, name, &previous.map(name)?))?;
        }
        if let Some(queues) = previous.and_then(|previous| previous.queues.as_ref()) {
            loader::share_if_present(&mut open, QUEUES, &queues.map)?;
        }
        if !artifact.traits.replicates
            && let Some(mut unused) = open.maps_mut().find(|map| map.name() == REPLICAS)
        {
            unused.set_max_entries(1).doing("shrink an unused map")?;
        }

        let previous_state = previous.map(|previous| &previous.state);
        let maps = NewMaps::create(loader::index_format(&open), &artifact.interface, previous_state)?;
        maps.bind(&mut open)?;
        let low_ports = Ports::create_low()?;
        low_ports.bind(&mut open)?;

        Ok((Self { slot, record, artifact: artifact.clone(), maps, low_ports }, open))
    }
}

impl Version {
    /// Puts a loaded program into its slot, where nothing leads to it yet. `previous` is that of the draft.
    pub fn install(
        folder: PathBuf,
        draft: Draft,
        loaded: &Loaded,
        previous: Option<&Self>,
        shared: &SharedMaps,
    ) -> Result<Self> {
        let Draft { slot, record, artifact, maps, low_ports } = draft;
        let state = State::with_maps(maps, previous.map(|previous| &previous.state))?;

        bpffs::create(&folder)?;
        loaded.pin_maps(&folder, |name| [ports::HIGH, REPLICAS, STATS, PUNTS, QUEUES].contains(&name))?;
        low_ports.pin(&folder)?;
        state.pin(&folder)?;
        blob::write(&folder.join(ARTIFACT), &artifact.to_bytes().doing("store the artifact")?)?;

        for program in program_slots(slot, &record, &artifact) {
            shared.install(program.array, program.slot, loaded.program(program.name)?.as_fd())?;
        }
        Self::open(folder, slot, record, artifact, state)
    }

    pub fn record_in(folder: &Path) -> Result<Option<Record>> {
        blob::read_json(&folder.join(RECORD))
    }

    pub fn adopt(folder: PathBuf, slot: u32, record: Record) -> Result<Self> {
        let bytes = blob::read(&folder.join(ARTIFACT))?.ok_or_else(|| Error::Lacks(ARTIFACT.into()))?;
        let artifact = Artifact::from_bytes(&bytes).doing(format_args!("adopt {}", record.pipeline))?;
        let state = State::resume(&artifact.interface, &folder)?;
        Self::open(folder, slot, record, Arc::new(artifact), state)
    }

    fn open(
        folder: PathBuf,
        slot: u32,
        record: Record,
        artifact: Arc<Artifact>,
        state: State,
    ) -> Result<Self> {
        let ports = Ports::open(&folder)?;
        let replicas = Replicas::open(&folder)?;
        let queues = Queues::open(&folder)?;
        Ok(Self { slot, record, artifact, state, ports, is_cramped: false, queues, replicas, folder })
    }

    /// Whether this version can go on running when these are wanted.
    pub fn satisfies(&self, artifact: &Arc<Artifact>, role: Role, xdp: Option<Xdp2Tc>) -> bool {
        // A program of format 1 has no role, and so can only be a tenant's that is enforced.
        let is_format_1 = !self.record.object.handles_offloads;
        let has_role = self.record.role == role || is_format_1 && !role.is_audit && !role.is_platform;

        let has_xdp = xdp.is_none() || xdp == self.record.xdp;

        has_role && has_xdp && !self.is_cramped && self.artifact == *artifact
    }

    /// Pins the record, after which a restart adopts this version.
    pub fn commit(&self) -> Result<()> {
        blob::write_json(&self.folder.join(RECORD), &self.record)
    }

    pub fn remove(folder: &Path, slot: u32, shared: &SharedMaps) -> Result<()> {
        bpffs::remove(&folder.join(RECORD))?;
        shared.uninstall(slot)?;
        bpffs::remove(folder)
    }

    /// Syncs tables, externs and replica lists. Without a `state`, only the flood set is updated.
    pub fn fill(&mut self, state: Option<&PipelineState>, flood: impl Iterator<Item = PortId>) -> Result<()> {
        // Entries name replica lists, so new lists are written before the tables and old ones removed after them.
        let stale = if self.artifact.traits.replicates {
            self.replicas.write(&self.artifact.interface, state, flood)
        } else {
            Ok(Stale::default())
        };

        if let Some(state) = state {
            let outcome = self.state.sync(state);
            self.is_cramped = matches!(outcome, Err(Error::State(StateError::Cramped { .. })));
            outcome?;
        }

        self.replicas.remove(stale?)
    }

    /// The artifact's traits, corrected for how this version was loaded.
    pub fn traits(&self) -> Traits {
        let traits = self.artifact.traits;
        let breaks_offloads = traits.breaks_offloads && !self.record.object.handles_offloads;
        let is_audit = self.record.role.is_audit;

        // An audited pipeline runs on clones, which only TC makes.
        Traits {
            has_xdp: self.record.xdp.is_some() && !is_audit,
            replicates: traits.replicates || is_audit,
            breaks_offloads,
        }
    }

    pub fn map(&self, name: &str) -> Result<MapHandle> {
        maps::open(&self.folder.join(name))
    }
}
