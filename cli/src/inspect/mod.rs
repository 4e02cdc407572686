//! The verbs that look into running pipelines, in a cluster or under `p4k run`.

mod agents;
mod capture;
mod cells;
mod describe;
mod entries;
mod graph;
mod groups;
mod messages;
mod output;
mod program;
mod status;
mod table;
mod table_edit;
mod trace;

pub use agents::{Target, load_config};
use p4k_inspect::MessageKind;

use crate::exit::{Failure, Outcome};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show pipelines, their nodes and ports, and how full their tables are
    Status(Verb<status::Args>),
    /// Show a program's tables, actions and externs, with TableEntry skeletons
    Describe(Verb<describe::Args>),
    /// Show the entries that the kernel holds, and where each came from; or add, modify or delete one
    #[command(alias = "tables", alias = "value-set")]
    Table(Box<table_edit::Args>),
    /// Show or reset counters
    #[command(alias = "counters")]
    Counter(Verb<cells::CounterArgs>),
    /// Show meters' rates
    #[command(alias = "meters")]
    Meter(Verb<cells::Args>),
    /// Show or write registers
    #[command(alias = "registers")]
    Register(Verb<cells::RegisterArgs>),
    /// Show the members and groups of action profiles and selectors
    Profile(Verb<groups::ProfileArgs>),
    /// Show clone sessions and multicast groups
    Replication(Verb<groups::Args>),
    /// Show digests, and entries that have gone idle
    #[command(alias = "digests")]
    Digest(Verb<messages::DigestArgs>),
    /// Show a program's debug log
    #[command(alias = "logs")]
    Log(Verb<messages::Args>),
    /// Write the frames that cross a pipeline's ports as pcapng
    Capture(Verb<capture::Args>),
    /// Explain what a pipeline would do to a frame, changing nothing
    Trace(Verb<trace::Args>),
    /// Draw a parser, a control flow or the wiring between pipelines
    Graph(Verb<graph::Args>),
}

#[derive(clap::Args)]
pub struct Verb<A: clap::Args> {
    #[command(flatten)]
    args: A,
    #[command(flatten)]
    target: Target,
}

/// `outer` holds the flags that came before the verb.
pub fn run(command: Command, outer: Target) -> Outcome {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Failure::environment)?;

    runtime.block_on(async {
        match command {
            Command::Status(it) => status::run(it.args, it.target.or(outer)).await,
            Command::Describe(it) => describe::run(it.args, it.target.or(outer)).await,
            Command::Table(it) => table_edit::run(*it, outer).await,
            Command::Counter(it) => cells::counter(it.args, it.target.or(outer)).await,
            Command::Meter(it) => cells::meter(it.args, it.target.or(outer)).await,
            Command::Register(it) => cells::register(it.args, it.target.or(outer)).await,
            Command::Profile(it) => groups::profile(it.args, it.target.or(outer)).await,
            Command::Replication(it) => groups::replication(it.args, it.target.or(outer)).await,
            Command::Digest(Verb { args, target }) => {
                let kinds = vec![MessageKind::Digest, MessageKind::Idle];
                messages::run(args.common, args.name, kinds, target.or(outer)).await
            }
            Command::Log(it) => {
                messages::run(it.args, None, vec![MessageKind::Log], it.target.or(outer)).await
            }
            Command::Capture(it) => capture::run(it.args, it.target.or(outer)).await,
            Command::Trace(it) => trace::run(it.args, it.target.or(outer)).await,
            Command::Graph(it) => graph::run(it.args, it.target.or(outer)).await,
        }
    })
}
