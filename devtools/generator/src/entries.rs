//! The STF lines that fill a program's tables, with entries that its frames hit.

use std::collections::{BTreeMap, BTreeSet};

use p4k_artifact::interface::{Cells, Key, MatchKind, Table, TableRole};
use p4k_artifact::state::Match;
use p4k_artifact::{PortId, TableId, Value};
use p4k_ir::Program;
use p4k_model::{Event, Model};

use crate::rng::Rng;

/// The ports that the test declares.
pub const PORTS: [PortId; 3] = [PortId(1), PortId(2), PortId(3)];

/// Groups and sessions that copy to several ports, to one port twice, and with truncation. Id 3 is left undefined.
const REPLICATION: &str = "\
mc_mgrp_create 1
mc_mgrp_create 2
mc_node_create 5 1 2
mc_node_create 6 2
mc_node_associate 1 0
mc_node_associate 1 1
mc_node_associate 2 1
mirroring_add 0 3
mirroring_add 1 3 truncate 24
mirroring_add_mc 2 1 class 3";

pub struct Setup {
    pub lines: Vec<String>,
    /// The labels of each table's entries.
    pub labels: BTreeMap<TableId, Vec<String>>,
}

pub fn generate(rng: &mut Rng, program: &Program, frames: &[(PortId, Vec<u8>)]) -> Setup {
    let mut setup = Setup { lines: REPLICATION.lines().map(String::from).collect(), labels: BTreeMap::new() };
    let looked_up = keys_looked_up(program, frames);

    for (id, table) in (0..).map(TableId).zip(&program.interface.tables) {
        if table.role == TableRole::Table && !table.default_is_const && rng.one_in(3) {
            setup.lines.push(format!("setdefault {} {}", table.name, action_call(rng, table)));
        }

        if let Some(profile) = table.profile {
            let profile = &program.interface.profiles[profile.index()].name;
            for member in 1..=3 {
                setup.lines.push(format!("member {profile} {member} {}", action_call(rng, table)));
            }
            setup.lines.extend(["1 1 2:2 3", "2 2 3", "3"].map(|group| format!("group {profile} {group}")));
        }

        if !table.entries_are_const {
            fill_table(rng, id, table, looked_up.get(&id).map_or(&[], Vec::as_slice), &mut setup);
        }
    }

    // With rates of zero, colours do not depend on time.
    let meters = program.interface.meters.iter().filter(|meter| matches!(meter.cells, Cells::Indexed { .. }));
    setup.lines.extend(meters.map(|meter| format!("meter_array_set_rates {} 0:150 0:400", meter.name)));
    setup
}

fn keys_looked_up(program: &Program, frames: &[(PortId, Vec<u8>)]) -> BTreeMap<TableId, Vec<Vec<Value>>> {
    let mut keys: BTreeMap<_, Vec<_>> = BTreeMap::new();
    let mut model = Model::new(program, PORTS);
    for (port, frame) in frames {
        model.trace(*port, frame, &mut |event: Event<'_>| {
            if let Event::LookedUp(lookup) = event {
                keys.entry(lookup.table).or_default().push(lookup.key.to_vec());
            }
        });
    }
    keys
}

fn fill_table(rng: &mut Rng, id: TableId, table: &Table, looked_up: &[Vec<Value>], setup: &mut Setup) {
    let most = if rng.one_in(4) { 200 } else { 10 };
    let mut taken = BTreeSet::new();

    for number in 0..rng.in_range(0..=table.size.min(most)) {
        let values = match looked_up.is_empty() || rng.one_in(4) {
            true => table.keys.iter().map(|key| Value(rng.bits(key.field.width))).collect(),
            false => rng.pick(looked_up),
        };
        let matches: Vec<Match> =
            table.keys.iter().zip(values).map(|(key, value)| match_containing(rng, key, value)).collect();

        let texts = table.keys.iter().zip(&matches).map(|(key, found)| (&key.field.name, key.print(found)));
        let line = if table.role == TableRole::ValueSet {
            format!("add {} {}", table.name, texts.map(|(_, text)| text).collect::<String>())
        } else {
            let key: String = texts.map(|(name, text)| format!("{name}:{text} ")).collect();
            let target = match table.profile {
                Some(_) => format!("{} {}", rng.pick(&["member", "group", "group"]), rng.in_range(1..=3)),
                None => action_call(rng, table),
            };
            format!("add {} {} {key}{target}", table.name, rng.in_range(1..=5))
        };

        if taken.insert(matches) {
            let label = format!("e{id}_{number}");
            setup.lines.push(format!("{line} = {label}"));
            setup.labels.entry(id).or_default().push(label);
        }
    }
}

/// A random match that `value` satisfies.
fn match_containing(rng: &mut Rng, key: &Key, value: Value) -> Match {
    let width = key.field.width;
    let length = rng.in_range(0..=width);

    let mask = match key.kind {
        MatchKind::Range => {
            let low = rng.bits(width).min(value.0.clone());
            let high = rng.bits(width).max(value.0);
            return Match::Range { low: Value(low), high: Value(high) };
        }
        MatchKind::Ternary if rng.one_in(2) => Value(rng.bits(width)),
        MatchKind::Ternary | MatchKind::Lpm => Value(Value::ones(length).0 << (width - length)),
        MatchKind::Optional if rng.one_in(2) => Value::default(),
        MatchKind::Optional | MatchKind::Exact => Value::ones(width),
    };
    key.masked(&value, &mask).unwrap_or_else(|| key.exactly(value))
}

fn action_call(rng: &mut Rng, table: &Table) -> String {
    let action = rng.pick(&table.actions);
    let arguments: Vec<_> =
        action.params.iter().map(|param| format!("{}:{:#x}", param.name, rng.bits(param.width))).collect();
    format!("{}({})", action.name, arguments.join(", "))
}
