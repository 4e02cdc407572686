//! What the chart allows each namespace.

use std::collections::BTreeSet;

use p4k_plan::HostAccess;

use super::pipeline::Pipeline;
use super::readiness::Readiness;

#[derive(Clone, Debug, Default)]
pub struct Policy {
    pub own_namespace: String,
    /// The namespaces that may use host interfaces and namespace selectors.
    pub host_access: BTreeSet<String>,
    /// The key of the taint that keeps pods off a node until its agent holds them.
    pub startup_taint: Option<String>,
    pub max_pipelines: Option<usize>,
    pub max_map_bytes: Option<u64>,
}

impl Policy {
    pub(super) fn access(&self, namespace: &str) -> HostAccess {
        if self.host_access.contains(namespace) { HostAccess::Granted } else { HostAccess::Denied }
    }

    /// Pipelines that already run keep their places in the quota, and the oldest of the rest get what is left.
    pub(super) fn check_count(&self, pipeline: &Pipeline, neighbours: &[&Pipeline]) -> Result<(), Readiness> {
        let Some(limit) = self.max_pipelines else { return Ok(()) };
        if pipeline.release.is_some() {
            return Ok(());
        }

        let is_older = |other: &Pipeline| {
            (other.object.created, &other.name) < (pipeline.object.created, &pipeline.name)
        };
        let ahead = neighbours.iter().filter(|other| other.release.is_some() || is_older(other)).count();
        if ahead < limit {
            return Ok(());
        }

        let message =
            format!("a namespace may have {limit} pipelines; delete one, or raise the limit in the chart");
        Err(Readiness::stalled("LimitExceeded", message))
    }

    pub(super) fn check_memory(&self, wanted: u64, neighbours: &[&Pipeline]) -> Result<(), Readiness> {
        let Some(limit) = self.max_map_bytes else { return Ok(()) };

        let used: u64 = neighbours.iter().map(|other| other.map_bytes()).sum();
        if used.saturating_add(wanted) <= limit {
            return Ok(());
        }

        let message = format!(
            "the program's tables and externs take {:.1} MiB of map memory, and the namespace's other pipelines \
             {:.1} of the {:.1} MiB that it may use; make them smaller, or raise the limit in the chart",
            mebibytes(wanted),
            mebibytes(used),
            mebibytes(limit),
        );
        Err(Readiness::stalled("LimitExceeded", message))
    }
}

fn mebibytes(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}
