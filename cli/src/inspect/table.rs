//! `p4k table`.

use std::collections::BTreeMap;

use p4k_artifact::interface::{Table, TableRole};
use p4k_artifact::state::Match;
use p4k_artifact::{CounterId, TableId, names};
use p4k_datapath::state::Count;
use p4k_inspect::{Selection, Snapshot};
use serde::Serialize;

use super::agents::{Agents, Target};
use super::entries::{EntryText, Rates, merge};
use super::output::{Output, cell, columns, nodes};
use crate::exit::{Failure, Outcome};

#[derive(clap::Args)]
pub struct Args {
    // Absent only when `add`, `modify` or `delete` takes its place.
    #[arg(required = true)]
    pipeline: Option<String>,
    /// A table or a value set [default: all]
    table: Option<String>,
    /// Show only the entries that have this match; repeat it for several keys
    #[arg(long = "match", value_name = "KEY=VALUE", requires = "table")]
    matches: Vec<String>,
    /// Show each node's entries apart, even where they are the same
    #[arg(long)]
    per_node: bool,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct EntryRow {
    pub table: String,
    #[serde(flatten)]
    pub entry: EntryText,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub counters: BTreeMap<String, Count>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub meter: Option<Rates>,
    #[serde(skip_serializing_if = "Option::is_none")]
    idle_seconds: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    idle_timeout_seconds: Option<f64>,
    pub owner: String,
    nodes: Vec<String>,
}

pub async fn run(args: Args, target: Target) -> Outcome {
    let selection = Selection { tables: args.table.clone().into(), ..Selection::default() };
    let pipeline = args.pipeline.as_deref().unwrap_or_default();
    let mut all = Vec::new();
    for mut snapshot in Agents::find(&target).await?.read(pipeline, selection).await? {
        for (id, contents) in &mut snapshot.tables {
            let wanted =
                args.matches.iter().map(|text| parse_match(&snapshot.interface.tables[id.index()], text));
            let wanted = wanted.collect::<anyhow::Result<Vec<_>>>().map_err(Failure::Input)?;
            contents.entries.retain(|owned| {
                wanted.iter().all(|(key, matched)| owned.installed.entry.key[*key] == *matched)
            });
        }
        all.extend(snapshot.tables.keys().flat_map(|id| rows(&snapshot, *id)));
    }
    all.retain(|row| args.matches.is_empty() || !row.entry.default);

    let key = |row: &EntryRow| {
        (
            row.table.clone(),
            row.entry.clone(),
            row.meter,
            row.owner.clone(),
            args.per_node.then(|| row.nodes.clone()),
        )
    };
    let mut all = merge(all, key, EntryRow::merge_from);
    all.sort_by(|a, b| (&a.table, a.entry.default).cmp(&(&b.table, b.entry.default)));

    args.output.print_rows(&all, "No entries found.", || {
        let titles =
            ["TABLE", "MATCH", "PRIORITY", "ACTION", "PACKETS", "BYTES", "METER", "IDLE", "FROM", "NODES"];
        columns(titles, all.iter().map(EntryRow::cells))
    })
}

fn parse_match(table: &Table, text: &str) -> anyhow::Result<(usize, Match)> {
    let (name, value) =
        text.rsplit_once('=').ok_or_else(|| anyhow::anyhow!("write --match KEY=VALUE, not `{text}`"))?;
    let at = names::find("key", name, table.keys.iter().map(|key| key.field.name.as_str()))?;
    Ok((at, table.keys[at].parse(value)?))
}

/// One node's entries of a table, and then its default action.
pub fn rows(snapshot: &Snapshot, id: TableId) -> Vec<EntryRow> {
    let Some((table, contents)) = snapshot.interface.tables.get(id.index()).zip(snapshot.tables.get(&id))
    else {
        return Vec::new();
    };

    let row = |entry, counters: &[(CounterId, Count)], owner: &String| EntryRow {
        table: table.name.clone(),
        entry,
        counters: counters
            .iter()
            .map(|(id, count)| (snapshot.interface.counters[id.index()].name.clone(), *count))
            .collect(),
        meter: None,
        idle_seconds: None,
        idle_timeout_seconds: None,
        owner: owner.clone(),
        nodes: vec![snapshot.status.node.clone()],
    };

    let entries = contents.entries.iter().map(|owned| {
        let installed = &owned.installed;
        let timeout = installed.entry.idle_timeout_ns;
        EntryRow {
            meter: installed.entry.meter.as_deref().map(|rates| (*rates).into()),
            idle_seconds: installed.idle.map(|time| time.as_secs_f64()),
            idle_timeout_seconds: (timeout > 0).then_some(timeout as f64 / 1e9),
            ..row(EntryText::of(table, &installed.entry), &installed.counters, &owned.owner)
        }
    });
    let default = EntryRow {
        meter: contents.default.meter.map(Rates::from),
        ..row(
            EntryText::default_of(table, contents.default.action.as_ref()),
            &contents.default.counters,
            &contents.default_owner,
        )
    };

    let has_default = matches!(table.role, TableRole::Table | TableRole::Learning);
    entries.chain(has_default.then_some(default)).collect()
}

impl EntryRow {
    /// Adds another node's row for the same entry.
    fn merge_from(&mut self, other: Self) {
        for (name, count) in other.counters {
            let sum = self.counters.entry(name).or_default();
            *sum = [*sum, count].into_iter().sum();
        }

        self.idle_seconds = self.idle_seconds.zip(other.idle_seconds).map(|(a, b)| a.min(b));
        self.nodes.extend(other.nodes);
    }

    fn cells(&self) -> [String; 10] {
        let counts = |part: fn(&Count) -> u64| {
            Vec::from_iter(self.counters.values().map(|count| part(count).to_string())).join(",")
        };
        let timeout = cell(self.idle_timeout_seconds.map(|seconds| format!("/{seconds}s")));

        [
            self.table.clone(),
            self.entry.key_text(),
            cell(self.entry.priority),
            self.entry.call.to_string(),
            counts(|count| count.packets),
            counts(|count| count.bytes),
            cell(self.meter),
            cell(self.idle_seconds.map(|seconds| format!("{seconds:.1}s{timeout}"))),
            self.owner.clone(),
            nodes(&self.nodes),
        ]
    }
}
