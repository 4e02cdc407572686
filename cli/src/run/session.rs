//! Keeps an engine's pipelines equal to what the files say.

use std::collections::BTreeSet;

use anyhow::anyhow;
use p4k_manifest::Inputs;
use p4k_node_agent::engine::{EngineStatus, Handle};
use p4k_plan::{Node, PipelineName};
use tokio::runtime::{Builder, Runtime};

use super::resources::Resources;
use super::watch::FileWatcher;
use crate::exit::{Failure, Outcome};
use crate::terminal;

pub struct Session {
    resources: Resources,
    watcher: FileWatcher,
}

impl Session {
    /// Reads and compiles everything, which needs no privilege.
    pub fn read(inputs: Inputs, node: Node) -> Result<Self, Failure> {
        let watcher = FileWatcher::new(inputs.named_paths());
        let mut resources = Resources::new(inputs, node);
        resources.read_first()?;

        Ok(Self { resources, watcher })
    }

    pub fn pipelines(&self) -> impl Iterator<Item = &PipelineName> {
        self.resources.pipelines()
    }

    /// Calls `on_ready` whenever all the files are in effect. Returns only if the first version cannot be applied,
    /// or the engine stops.
    pub async fn follow(self, engine: &Handle, mut on_ready: impl FnMut()) -> Outcome {
        let Self { mut resources, mut watcher } = self;
        let mut statuses = engine.status();
        let mut shown = BTreeSet::new();
        let mut is_first = true;
        let mut is_edited = true;

        loop {
            if is_edited {
                engine.send(resources.install());
            }
            let status: EngineStatus = engine
                .call_after_pass(|engine| engine.status())
                .await
                .map_err(Failure::environment)?
                .unwrap_or_default();

            let problems = resources.problems(&status);
            problems.difference(&shown).for_each(|problem| terminal::report("error", problem));
            if problems.is_empty() && (is_edited || !shown.is_empty()) {
                on_ready();
            } else if is_first {
                return Err(first_failure(&status));
            }
            shown = problems;
            is_first = false;

            is_edited = tokio::select! {
                _ = statuses.changed() => false,
                () = watcher.edited(resources.watched()) => resources.read_again(),
            };
        }
    }
}

/// The servers have a thread of their own, so that they answer while a program is being compiled.
pub fn runtime() -> Result<Runtime, Failure> {
    Builder::new_multi_thread().worker_threads(1).enable_all().build().map_err(Failure::environment)
}

fn first_failure(status: &EngineStatus) -> Failure {
    let is_environmental =
        |reason: &str| ["InterfaceMissing", "AttachFailed", "LoadFailed"].contains(&reason);
    let mut failures = status.pipelines.iter().filter_map(|report| report.failure.as_ref());
    match failures.any(|failure| is_environmental(&failure.reason)) {
        true => Failure::environment(anyhow!("this machine cannot run the pipelines")),
        false => Failure::Reported,
    }
}
