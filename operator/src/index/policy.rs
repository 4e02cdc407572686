//! What the chart allows each namespace.

use std::collections::BTreeSet;

use p4k_plan::HostAccess;

use super::Verdict;
use super::pipeline::Pipeline;

#[derive(Clone, Debug, Default)]
pub struct Policy {
    pub own_namespace: String,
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

    /// Pipelines that run keep their places, and the oldest of the rest get those that are left.
    pub(super) fn too_many(&self, pipeline: &Pipeline, neighbours: &[&Pipeline]) -> Option<Verdict> {
        let limit = self.max_pipelines.filter(|_| pipeline.release.is_none())?;
        let is_older = |other: &Pipeline| {
            (other.object.created, &other.name) < (pipeline.object.created, &pipeline.name)
        };
        let ahead = neighbours.iter().filter(|other| other.release.is_some() || is_older(other)).count();
        let message =
            format!("a namespace may have {limit} pipelines; delete one, or raise the limit in the chart");
        (ahead >= limit).then(|| Verdict::stalled("LimitExceeded", message))
    }

    pub(super) fn check_memory(&self, wanted: u64, neighbours: &[&Pipeline]) -> Result<(), Verdict> {
        let used: u64 = neighbours.iter().map(|other| other.map_bytes()).sum();
        let Some(limit) = self.max_map_bytes.filter(|limit| used.saturating_add(wanted) > *limit) else {
            return Ok(());
        };
        let [wanted, used, limit] = [wanted, used, limit].map(|bytes| bytes as f64 / f64::from(1 << 20));
        Err(Verdict::stalled(
            "LimitExceeded",
            format!(
                "the program's tables and externs take {wanted:.1} MiB of map memory, and the namespace's other pipelines {used:.1} of the {limit:.1} MiB that it may use; make them smaller, or raise the limit in the chart"
            ),
        ))
    }
}
