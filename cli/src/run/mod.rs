//! `p4k run`: applies manifests to this machine's interfaces, and follows their edits.

mod listeners;
mod machine;
mod resources;
mod watch;

use std::collections::BTreeSet;
use std::io::Write;
use std::path::PathBuf;

use anyhow::anyhow;
use p4k_node_agent::engine::{Engine, EngineStatus, Handle};

use self::listeners::Listeners;
use self::machine::Machine;
use self::resources::Resources;
use self::watch::FileWatcher;
use crate::exit::{Failure, Outcome};
use crate::terminal;

#[derive(clap::Args)]
pub struct Args {
    /// Manifests, folders of them, or kustomizations
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    machine: Machine,
    #[command(flatten)]
    listeners: Listeners,
    #[command(flatten)]
    log: p4k_service::LogOptions,
}

pub fn run(args: Args) -> Outcome {
    if let Some(missing) = args.paths.iter().find(|path| path.as_os_str() != "-" && !path.exists()) {
        return Err(Failure::environment(anyhow!(
            "cannot read {}: there is no such file",
            missing.display()
        )));
    }

    args.log.init();
    let mut resources = Resources::new(args.machine.node()?);
    let watcher = FileWatcher::new(&args.paths);
    resources.read_first(&args.paths)?;

    let datapath = args.machine.datapath(&args.paths).map_err(|error| match error.is_permission() {
        true => Failure::environment(anyhow!("{error}; `p4k run` needs root")),
        false => Failure::environment(error),
    })?;
    let has_adopted = datapath.pipelines().next().is_some();
    let mut engine = Engine::new(datapath).map_err(Failure::environment)?;
    engine.serve_controllers(args.listeners.devices());
    let engine = Handle::spawn(engine).map_err(Failure::environment)?;

    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
    runtime.map_err(Failure::environment)?.block_on(async {
        let outcome = tokio::select! {
            biased;
            signal = p4k_service::terminated() => signal.map_err(Failure::environment),
            failure = serve(&args, resources, watcher, &engine) => failure,
        };

        let mut engine = engine.stop().await.map_err(Failure::environment)?;
        // A start that fails must not take down the pipelines that it adopted from a killed run.
        if outcome.is_ok() || !has_adopted {
            args.machine.clear(engine.datapath_mut(), &args.paths).map_err(Failure::environment)?;
        }
        outcome
    })
}

/// Returns only if the first manifests cannot be applied, or the engine stops.
async fn serve(args: &Args, mut resources: Resources, mut watcher: FileWatcher, engine: &Handle) -> Outcome {
    let _listening = args.listeners.start(engine).await.map_err(Failure::Environment)?;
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
            // A closed standard output is no reason to stop forwarding.
            writeln!(std::io::stdout(), "ready").ok();
        } else if is_first {
            return Err(first_failure(&status));
        }
        shown = problems;
        is_first = false;

        is_edited = tokio::select! {
            _ = statuses.changed() => false,
            () = watcher.edited(resources.inputs()) => resources.read_again(&args.paths),
        };
    }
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
