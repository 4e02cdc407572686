//! `p4k counter`, `p4k meter` and `p4k register`.

use p4k_artifact::interface::{Cells, CounterUnit, MeterUnit};
use p4k_datapath::state::Count;
use p4k_inspect::{Query, Selection, Snapshot};
use serde::Serialize;

use super::agents::{Agent, Agents, Target};
use super::entries::{EntryText, Rates, fields, merge};
use super::output::{self, Output, Pairs, cell, columns, nodes};
use super::table;
use crate::exit::Outcome;

#[derive(clap::Args)]
#[group(id = "cells")]
pub struct Args {
    pipeline: String,
    /// Its name, or an unambiguous end of it [default: all]
    name: Option<String>,
    /// One cell [default: those that are not as they started]
    index: Option<String>,
    /// Show each node apart
    #[arg(long)]
    per_node: bool,
    #[command(flatten)]
    output: Output,
}

#[derive(clap::Args)]
pub struct CounterArgs {
    #[command(flatten)]
    cells: Args,
    /// Set the cell to zero, or every cell if there is no index
    #[arg(long, requires = "name")]
    reset: bool,
}

#[derive(clap::Args)]
pub struct RegisterArgs {
    #[command(flatten)]
    cells: Args,
    /// Write the cell, or every cell if there is no index; repeat it for several fields
    #[arg(
        long,
        alias = "write",
        value_name = "[FIELD=]VALUE",
        requires = "name",
        allow_hyphen_values = true
    )]
    set: Vec<String>,
    /// Write the value that the program declares
    #[arg(long, requires = "name", conflicts_with = "set")]
    reset: bool,
}

#[derive(Serialize)]
struct CellRow<T> {
    name: String,
    #[serde(flatten)]
    place: CellId,
    #[serde(flatten)]
    content: T,
    nodes: Vec<String>,
}

/// A cell's index, or the entry that it belongs to.
#[derive(Clone, Default, PartialEq, Eq, Hash, Serialize)]
struct CellId {
    #[serde(skip_serializing_if = "Option::is_none")]
    index: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    entry: Option<EntryText>,
    #[serde(skip_serializing_if = "Option::is_none")]
    owner: Option<String>,
}

#[derive(Serialize)]
struct CounterCell {
    #[serde(skip_serializing_if = "Option::is_none")]
    packets: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    bytes: Option<u64>,
}

#[derive(Clone, PartialEq, Eq, Hash, Serialize)]
struct MeterCell {
    unit: &'static str,
    rates: Option<Rates>,
}

#[derive(Clone, PartialEq, Eq, Hash, Serialize)]
struct RegisterCell {
    fields: Pairs,
}

pub async fn counter(CounterArgs { cells: args, reset }: CounterArgs, target: Target) -> Outcome {
    let agents = Agents::find(&target).await?;
    if let Some(name) = args.name.clone().filter(|_| reset) {
        let answers = agents.write(&args.pipeline, Query::ResetCounter { name, index: args.index }).await?;
        return confirm("reset", answers);
    }

    let selection = Selection { counters: args.name.clone().into(), ..args.selection() };
    let snapshots = agents.read(&args.pipeline, selection).await?;
    let rows = merge(snapshots.iter().flat_map(counter_rows), |row| args.key(row), add_counts);

    args.print(rows, "Nothing has been counted.", ["COUNTER", "PACKETS", "BYTES"], |it| {
        [cell(it.packets), cell(it.bytes)]
    })
}

fn add_counts(sum: &mut CellRow<CounterCell>, row: CellRow<CounterCell>) {
    let add = |a: Option<u64>, b: Option<u64>| Some(a?.wrapping_add(b?));

    sum.content.packets = add(sum.content.packets, row.content.packets);
    sum.content.bytes = add(sum.content.bytes, row.content.bytes);
    sum.nodes.extend(row.nodes);
}

pub async fn meter(args: Args, target: Target) -> Outcome {
    let selection = Selection { meters: args.name.clone().into(), ..args.selection() };
    let snapshots = Agents::find(&target).await?.read(&args.pipeline, selection).await?;
    let rows = args.merge_equal(snapshots.iter().flat_map(meter_rows));

    let rates = |it: &MeterCell| it.rates.map_or("none: always green".into(), |rates| rates.to_string());
    args.print(rows, "No meter has rates.", ["METER", "UNIT", "RATES"], |it| [it.unit.into(), rates(it)])
}

pub async fn register(RegisterArgs { cells: args, set, reset }: RegisterArgs, target: Target) -> Outcome {
    let agents = Agents::find(&target).await?;
    if let Some(name) = args.name.clone().filter(|_| reset || !set.is_empty()) {
        let split = |text: &String| match text.split_once('=') {
            Some((field, value)) => (Some(field.into()), value.into()),
            None => (None, text.clone()),
        };
        let query = Query::WriteRegister { name, index: args.index, fields: set.iter().map(split).collect() };
        return confirm("written", agents.write(&args.pipeline, query).await?);
    }

    let selection = Selection { registers: args.name.clone().into(), ..args.selection() };
    let snapshots = agents.read(&args.pipeline, selection).await?;
    let rows = args.merge_equal(snapshots.iter().flat_map(register_rows));

    args.print(rows, "Every cell has its initial value.", ["REGISTER", "VALUE", ""], |it| {
        [it.fields.joined(" "), String::new()]
    })
}

fn confirm(done: &str, answers: Vec<(Agent, String)>) -> Outcome {
    let lines = answers.iter().map(|(agent, name)| format!("{name} {done} on {}\n", agent.name()));
    output::write(&lines.collect::<String>()).map(drop)
}

/// Rows of different nodes that have the same key are shown as one.
#[derive(PartialEq, Eq, Hash)]
struct RowKey {
    name: String,
    place: CellId,
    /// Only with `--per-node`.
    nodes: Option<Vec<String>>,
}

impl Args {
    fn selection(&self) -> Selection {
        Selection { index: self.index.clone(), ..Selection::default() }
    }

    fn key<T>(&self, row: &CellRow<T>) -> RowKey {
        RowKey {
            name: row.name.clone(),
            place: row.place.clone(),
            nodes: self.per_node.then(|| row.nodes.clone()),
        }
    }

    fn merge_equal<T: Clone + Eq + std::hash::Hash>(
        &self,
        rows: impl Iterator<Item = CellRow<T>>,
    ) -> Vec<CellRow<T>> {
        merge(rows, |row| (self.key(row), row.content.clone()), |first, row| first.nodes.extend(row.nodes))
    }

    fn print<T: Serialize>(
        &self,
        mut rows: Vec<CellRow<T>>,
        if_empty: &str,
        titles: [&str; 3],
        content: impl Fn(&T) -> [String; 2],
    ) -> Outcome {
        rows.sort_by(|a, b| (&a.name, a.place.index).cmp(&(&b.name, b.place.index)));

        let cells = |row: &CellRow<T>| {
            let [first, second] = content(&row.content);
            let entry = row.place.entry.as_ref();
            [
                row.name.clone(),
                cell(row.place.index),
                cell(entry.map(EntryText::key_text)),
                cell(entry.and_then(|entry| entry.priority)),
                first,
                second,
                cell(row.place.owner.as_ref()),
                nodes(&row.nodes),
            ]
        };

        let titles = [titles[0], "INDEX", "ENTRY", "PRIORITY", titles[1], titles[2], "FROM", "NODES"];
        self.output.print_rows(&rows, if_empty, || columns(titles, rows.iter().map(cells)))
    }
}

impl<T> CellRow<T> {
    fn new(snapshot: &Snapshot, name: &str, place: CellId, content: T) -> Self {
        Self { name: name.into(), place, content, nodes: vec![snapshot.status.node.clone()] }
    }
}

fn indexed(index: u32) -> CellId {
    CellId { index: Some(index), ..CellId::default() }
}

/// The entries that own the cells of a direct counter or meter. An indexed one has none.
fn direct_cells(snapshot: &Snapshot, cells: &Cells) -> impl Iterator<Item = (CellId, table::EntryRow)> {
    let rows = if let Cells::Direct(table) = cells { table::rows(snapshot, *table) } else { Vec::new() };
    rows.into_iter().map(|row| {
        (CellId { index: None, entry: Some(row.entry.clone()), owner: Some(row.owner.clone()) }, row)
    })
}

fn counter_rows(snapshot: &Snapshot) -> impl Iterator<Item = CellRow<CounterCell>> {
    snapshot.counters.iter().flat_map(move |(id, cells)| {
        let counter = &snapshot.interface.counters[id.index()];
        let of_entries = direct_cells(snapshot, &counter.cells)
            .map(|(place, row)| (place, row.counters.get(&counter.name).copied().unwrap_or_default()));
        let of_indexes = cells.iter().map(|(index, count)| (indexed(*index), *count));

        of_indexes.chain(of_entries).map(move |(place, Count { packets, bytes })| {
            let packets = (counter.unit != CounterUnit::Bytes).then_some(packets);
            let bytes = (counter.unit != CounterUnit::Packets).then_some(bytes);
            CellRow::new(snapshot, &counter.name, place, CounterCell { packets, bytes })
        })
    })
}

fn meter_rows(snapshot: &Snapshot) -> impl Iterator<Item = CellRow<MeterCell>> {
    snapshot.meters.iter().flat_map(move |(id, cells)| {
        let meter = &snapshot.interface.meters[id.index()];
        let unit = if meter.unit == MeterUnit::Bytes { "bytes" } else { "packets" };

        let of_entries = direct_cells(snapshot, &meter.cells).map(|(place, row)| (place, row.meter));
        let all =
            cells.iter().map(|(index, rates)| (indexed(*index), rates.map(Rates::from))).chain(of_entries);
        all.map(move |(place, rates)| CellRow::new(snapshot, &meter.name, place, MeterCell { unit, rates }))
    })
}

fn register_rows(snapshot: &Snapshot) -> impl Iterator<Item = CellRow<RegisterCell>> {
    snapshot.registers.iter().flat_map(move |(id, cells)| {
        let register = &snapshot.interface.registers[id.index()];
        cells.iter().map(move |(index, values)| {
            let content = RegisterCell { fields: fields(&register.fields, values) };
            CellRow::new(snapshot, &register.name, indexed(*index), content)
        })
    })
}
