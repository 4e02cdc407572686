//! A workload: a program, its entries, and the traffic to send through it.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::Result;
use p4k_artifact::interface::MatchKind;
use p4k_artifact::layout::Layout;
use p4k_artifact::state::{Entry, PipelineState};
use p4k_artifact::{Artifact, PortId};

use super::by_hand::HandWritten;
use crate::programs::{self, Source};

pub const EXTRA_STAGES: usize = 8;
const MOST_ENTRIES_FOR_THE_PEER: usize = 20_000;

/// Frames for one port, and what must come of them.
#[derive(Default)]
pub struct Traffic {
    pub ports: BTreeSet<PortId>,
    pub ingress: PortId,
    pub frames: Vec<Vec<u8>>,
    pub expected: Vec<(PortId, Vec<u8>)>,
}

pub struct Workload {
    pub source: Source,
    pub artifact: Arc<Artifact>,
    pub state: PipelineState,
    pub traffic: Traffic,
    /// What frames meet first.
    pub prelude: Option<Prelude>,
    pub by_hand: Option<HandWritten>,
    /// The same program in C that is tuned by hand, on p4k's tables.
    pub tuned: Option<&'static str>,
}

/// `EXTRA_STAGES` pipelines that run one program.
pub enum Prelude {
    Chain(Arc<Artifact>),
    Links(Arc<Artifact>),
}

impl Workload {
    pub fn new(source: Source, artifact: Arc<Artifact>, state: PipelineState, traffic: Traffic) -> Self {
        Self { source, artifact, state, traffic, prelude: None, by_hand: None, tuned: None }
    }

    /// For a program of ours that has one table.
    pub fn of_table(source: Source, table: &str, entries: &[Entry], traffic: Traffic) -> Result<Self> {
        let artifact = source.compile()?;
        let state = programs::state(&artifact.interface, &[(table, entries)]);
        Ok(Self::new(source, artifact, state, traffic))
    }

    /// NIKSS runs one pipeline on an interface and takes a process for each entry, and p4c-ebpf has no ranges.
    pub fn suits_the_peer(&self) -> bool {
        let batches = self.state.tables.values().flat_map(|table| &table.batches);
        let mut keys = self.artifact.interface.tables.iter().flat_map(|table| &table.keys);
        self.prelude.is_none()
            && batches.map(|batch| batch.entries.len()).sum::<usize>() <= MOST_ENTRIES_FOR_THE_PEER
            && keys.all(|key| key.kind != MatchKind::Range)
    }

    /// Of the main program's tables and externs.
    pub fn memory_bytes(&self) -> Result<u64> {
        Ok(Layout::of(&self.artifact.interface)?.memory_bytes(libbpf_rs::num_possible_cpus()? as u32))
    }
}

/// Builds a workload on demand, since the large ones are slow to build and may not be selected.
pub type Preparation<'a> = Box<dyn FnOnce() -> Result<Workload> + 'a>;
