//! `p4k run`: applies a program or manifests to this machine's interfaces, and follows their edits.

mod files;
mod listeners;
mod machine;
mod resources;
mod session;
mod watch;

use std::io::Write;

use anyhow::anyhow;
use p4k_node_agent::engine::{Engine, Handle};

use self::files::Files;
use self::listeners::Listeners;
use self::machine::Machine;
pub use self::machine::this_node;
pub use self::session::{Session, runtime};
use crate::exit::{Failure, Outcome};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    files: Files,
    #[command(flatten)]
    machine: Machine,
    #[command(flatten)]
    listeners: Listeners,
    #[command(flatten)]
    log: p4k_service::LogOptions,
}

pub fn run(args: Args) -> Outcome {
    let inputs = args.files.inputs()?;
    let paths = &args.files.paths;

    args.log.init();
    let session = Session::read(inputs, args.machine.node()?)?;

    let datapath = args.machine.datapath(paths).map_err(|error| match error.is_permission() {
        true => Failure::environment(anyhow!("{error}; `p4k run` needs root")),
        false => Failure::environment(error),
    })?;
    let has_adopted = datapath.pipelines().next().is_some();
    let mut engine = Engine::new(datapath).map_err(Failure::environment)?;
    args.listeners.serve_controllers(&mut engine, session.pipelines());
    let engine = Handle::spawn(engine).map_err(Failure::environment)?;

    runtime()?.block_on(async {
        let serve = async {
            let _listening = args.listeners.start(&engine).await.map_err(Failure::Environment)?;
            // A closed standard output is no reason to stop forwarding.
            session.follow(&engine, || _ = writeln!(std::io::stdout(), "ready")).await
        };
        let outcome = tokio::select! {
            biased;
            signal = p4k_service::terminated() => signal.map_err(Failure::environment),
            failure = serve => failure,
        };

        let mut engine = engine.stop().await.map_err(Failure::environment)?;
        // A start that fails must not take down the pipelines that it adopted from a killed run.
        if outcome.is_ok() || !has_adopted {
            args.machine.clear(engine.datapath_mut(), paths).map_err(Failure::environment)?;
        }
        outcome
    })
}
