//! What planning produces.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use p4k_artifact::state::PipelineState;
use p4k_crds::{Fingerprint, Kind, Object, ObjectProblem, PipelineReport};

use crate::Problem;

/// These keep a node's report well below the size that the API server accepts.
const MAX_REPORTED_PROBLEMS: usize = 100;
const MAX_REPORTED_CHARS: usize = 1000;

/// The desired state of one pipeline's tables and externs, and what has been left out of it.
#[derive(Clone, Debug, Default)]
pub struct Plan {
    pub state: PipelineState,
    /// The objects whose latest version is not wholly in `state`, oldest first.
    pub problems: Vec<(Arc<Object>, Problem)>,
    pub(crate) fingerprints: BTreeMap<Kind, Fingerprint>,
}

/// Why a new program cannot replace the running one: it would leave out something that is in effect.
#[derive(Clone, Debug)]
pub struct EntriesDoNotFit {
    /// The oldest object that does not fit.
    pub(crate) object: Arc<Object>,
    pub(crate) problem: Problem,
    /// How many more do not.
    pub(crate) others: usize,
}

impl Plan {
    /// The part of a node's report that is about objects. Send it once the kernel holds `state`.
    pub fn report(&self) -> PipelineReport {
        let fingerprints =
            self.fingerprints.iter().map(|(kind, fingerprint)| (kind.to_string(), fingerprint.to_string()));

        let problems =
            self.problems.iter().take(MAX_REPORTED_PROBLEMS).map(|(object, problem)| ObjectProblem {
                kind: object.kind,
                name: object.name.clone(),
                generation: object.generation,
                reason: problem.reason.to_string(),
                message: problem.to_string().chars().take(MAX_REPORTED_CHARS).collect(),
            });

        PipelineReport {
            objects: fingerprints.collect(),
            problems: problems.collect(),
            more_problems: self.problems.len() > MAX_REPORTED_PROBLEMS,
            ..PipelineReport::default()
        }
    }
}

impl EntriesDoNotFit {
    /// The reason of the pipeline's `Stalled` condition.
    pub const REASON: &str = "EntriesDoNotFit";
}

impl fmt::Display for EntriesDoNotFit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let others = if self.others == 0 { String::new() } else { format!(" and {} more", self.others) };
        write!(
            f,
            "the previous program keeps running, because the new one does not fit {}{others}: {}",
            self.object, self.problem
        )
    }
}
