//! `p4k table add`, `modify` and `delete`, which write as a P4Runtime controller would.

use p4k_inspect::{EntryChange, EntryEdit, Query};

use super::agents::{Agents, Target};
use super::{Verb, output, table};
use crate::exit::Outcome;

/// `p4k table` itself shows entries.
#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
#[group(skip)]
pub struct Args {
    #[command(subcommand)]
    edit: Option<Edit>,
    #[command(flatten)]
    show: Verb<table::Args>,
}

#[derive(clap::Subcommand)]
enum Edit {
    /// Add an entry
    Add(Verb<Write>),
    /// Change the action of an entry that was added this way, or the default action
    Modify(Verb<Write>),
    /// Remove an entry that was added this way, or restore the program's default action
    Delete(Verb<Entry>),
}

#[derive(clap::Args)]
struct Entry {
    pipeline: String,
    table: String,
    /// What a key must be; repeat it for several. A key that is left out matches anything, unless it is exact.
    #[arg(long = "match", value_name = "KEY=VALUE", value_parser = pair)]
    matches: Vec<(String, String)>,
    /// From 1 up, and the higher wins; for a table with a ternary, optional or range key
    #[arg(long)]
    priority: Option<u32>,
    /// The default action, and not an entry
    #[arg(long, conflicts_with_all = ["matches", "priority"])]
    default: bool,
}

#[derive(clap::Args)]
struct Write {
    #[command(flatten)]
    entry: Entry,
    /// The action to run
    #[arg(long)]
    action: String,
    /// A parameter of the action; repeat it for each
    #[arg(long = "param", value_name = "NAME=VALUE", value_parser = pair)]
    params: Vec<(String, String)>,
}

fn pair(text: &str) -> Result<(String, String), &'static str> {
    text.rsplit_once('=')
        .map(|(name, value)| (name.into(), value.into()))
        .ok_or("write a name, = and a value")
}

pub async fn run(args: Args, outer: Target) -> Outcome {
    let (entry, change, target, done) = match args.edit {
        None => return table::run(args.show.args, args.show.target.or(outer)).await,
        Some(Edit::Add(Verb { args: Write { entry, action, params }, target })) => {
            (entry, EntryChange::Add { action, params }, target, "added to")
        }
        Some(Edit::Modify(Verb { args: Write { entry, action, params }, target })) => {
            (entry, EntryChange::Modify { action, params }, target, "modified in")
        }
        Some(Edit::Delete(Verb { args, target })) => (args, EntryChange::Delete, target, "deleted from"),
    };

    let Entry { pipeline, table, matches, priority, default } = entry;
    let edit = EntryEdit { table, matches, priority, is_default: default, change };
    let answers = Agents::find(&target.or(outer)).await?.write(&pipeline, Query::EditEntry(edit)).await?;

    let (what, done) = if default { ("default action", "set in") } else { ("entry", done) };
    let lines = answers.iter().map(|(agent, table)| format!("{what} {done} {table} on {}\n", agent.name()));
    output::write(&lines.collect::<String>()).map(drop)
}
