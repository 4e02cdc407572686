//! What became of a desired state.

use std::collections::BTreeMap;
use std::sync::Arc;

use p4k_artifact::PortId;

use crate::{Enforcement, Error, PipelineName, Tier, Traffic};

pub type Report = BTreeMap<PipelineName, PipelineReport>;

#[derive(Clone, Debug, Default)]
pub struct PipelineReport {
    /// Why the desired program does not run. The one before it, if any, still does.
    pub program_error: Option<Arc<Error>>,
    /// Why the running program does not hold all of the desired state.
    pub state_error: Option<Arc<Error>>,
    pub ports: BTreeMap<PortId, PortStatus>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PortStatus {
    Tc {
        /// Set where XDP was wanted.
        why_not_xdp: Option<String>,
    },
    Xdp,
    Linked,
    /// There is no such interface, or no program at one end, for now.
    Down,
    Failed(String),
}

/// A pipeline's place on an interface.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ChainEntry {
    pub pipeline: PipelineName,
    pub port: PortId,
    pub traffic: Traffic,
    pub tier: Tier,
    pub enforcement: Enforcement,
}

impl PipelineReport {
    /// The first thing that went wrong. A port that is down is no failure.
    pub fn failure(&self) -> Option<String> {
        if let Some(error) = self.program_error.as_ref().or(self.state_error.as_ref()) {
            return Some(error.to_string());
        }

        self.ports.iter().find_map(|(id, status)| match status {
            PortStatus::Failed(why) => Some(format!("port {id}: {why}")),
            _ => None,
        })
    }
}
