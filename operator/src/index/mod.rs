//! Every decision of the operator, with no I/O and no clock.
//!
//! [`Index::apply`] takes in a watch event or a build's result, and marks the pipelines that it concerns.
//! [`Index::reconcile`] then returns the [`Effect`]s that those pipelines need. Each goes through these steps:
//!
//! 1. `pipeline` checks its spec, asks for a build, and makes the result the target of its release.
//! 2. `rollout` decides which nodes may move to that target.
//! 3. `ranges` shortens the release, and `published` writes it, which is what agents watch.
//! 4. `pipeline_readiness` and `object_readiness` work out from the agents' reports what is `Ready`.
//! 5. `status` writes that to the resources.

mod coverage;
mod history;
mod inputs;
mod messages;
mod nodes;
mod object_readiness;
mod outbox;
mod pipeline;
mod pipeline_readiness;
mod policy;
mod published;
mod ranges;
mod readiness;
mod reconcile;
mod rollout;
mod status;
#[cfg(test)]
mod tests;
mod unsupported;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use k8s_openapi::jiff::Timestamp;
use p4k_crds::Kind;
use p4k_plan::{Catalog, PipelineName};

use self::history::History;
pub use self::messages::*;
use self::nodes::Nodes;
use self::pipeline::Pipeline;
pub use self::policy::Policy;
use self::published::Published;
pub use self::readiness::{Readiness, State};
use self::status::StatusTracker;

/// One watch for each kind, and those of nodes, reports, ConfigMaps and releases.
const WATCHES: usize = Kind::ALL.len() + 4;

#[derive(Default)]
pub struct Index {
    policy: Policy,
    /// The watches that have delivered their first list.
    synced_watches: HashSet<&'static str>,

    pipelines: BTreeMap<PipelineName, Pipeline>,
    catalog: Catalog,
    histories: HashMap<PipelineName, History>,
    nodes: Nodes,
    /// The resource version of each ConfigMap, by namespace and name.
    config_maps: HashMap<(String, String), String>,
    published: Published,
    statuses: StatusTracker,

    /// The pipelines to reconcile in the next pass.
    dirty: BTreeSet<PipelineName>,
    /// The pipelines that have been deleted since the last pass.
    removed: Vec<PipelineName>,
    /// When to reconcile a pipeline again even if nothing changes.
    requeues: HashMap<PipelineName, Timestamp>,
    /// When to collect unused ConfigMaps. It is `None` until the first pass.
    next_sweep: Option<Timestamp>,
    last_build_id: u64,
}

impl Index {
    pub fn new(policy: Policy) -> Self {
        Self { policy, ..Self::default() }
    }

    /// When to call `reconcile` even if no input comes.
    pub fn deadline(&self) -> Option<Timestamp> {
        self.requeues.values().copied().chain(self.next_sweep).min()
    }

    /// How many resources of each kind are in each state.
    pub fn resource_counts(&self) -> impl Iterator<Item = (Kind, State, i64)> {
        self.statuses.counts()
    }

    /// Until every watch has listed, an object that is missing may only be late.
    fn is_synced(&self) -> bool {
        self.synced_watches.len() == WATCHES
    }
}
