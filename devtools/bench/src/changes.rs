//! How long the agent takes from having a table's entries until packets meet them.

use std::time::Instant;

use anyhow::{Context, Result};
use p4k_artifact::Interface;
use p4k_artifact::state::{Entry, PipelineState};
use p4k_datapath::state::State;

use crate::entries::{self, IPV4_LENGTHS, IPV6_LENGTHS, OUT_PORT, Routes, Rules, mac_of};
use crate::options::Options;
use crate::programs::{self, Source};
use crate::report::{Samples, print_table};

const SIZES: [usize; 2] = [10_000, 100_000];
const CHANGES: u32 = 100;

struct TableKind {
    name: &'static str,
    program: &'static str,
    table: &'static str,
    entries: fn(usize) -> Vec<Entry>,
}

const KINDS: [TableKind; 4] = [
    TableKind { name: "Exact", program: "switch.p4", table: "stations", entries: entries::stations },
    TableKind {
        name: "IPv4 prefixes",
        program: "router4.p4",
        table: "routes",
        entries: |count| Routes::new(32, IPV4_LENGTHS, count).entries(),
    },
    TableKind {
        name: "IPv6 prefixes",
        program: "router6.p4",
        table: "routes",
        entries: |count| Routes::new(128, IPV6_LENGTHS, count).entries(),
    },
    TableKind {
        name: "Five-tuple rules",
        program: "classifier.p4",
        table: "rules",
        entries: |count| Rules::with_ranges(count).entries(|at| vec![OUT_PORT, mac_of(at)]),
    },
];

/// A table that has been filled from empty, and how long that took.
struct Filled {
    state: State,
    desired: PipelineState,
    milliseconds: f64,
}

impl TableKind {
    fn fill(&self, interface: &Interface, size: usize) -> Result<Filled> {
        let mut state = State::create(interface, None)?;
        let desired = programs::state(interface, &[(self.table, &(self.entries)(size))]);

        let milliseconds = milliseconds(&mut state, &desired)?;
        Ok(Filled { state, desired, milliseconds })
    }
}

pub fn run(options: &Options) -> Result<()> {
    eprintln!("measuring changes");

    let mut rows = Vec::new();
    for kind in KINDS {
        let source = Source::own(kind.program, &[&format!("SIZE={}", SIZES[1]), "PORTS=range"]);
        let interface = source.analyse()?.interface;

        let small = kind.fill(&interface, SIZES[0])?;
        let Filled { mut state, mut desired, milliseconds: large } = kind.fill(&interface, SIZES[1])?;

        // Even turns remove the first entry of a batch, and odd turns put it back.
        let batches = desired.tables.values().next().context("the table is empty")?.batches.clone();
        let mut changes = Samples::default();
        for turn in 0..(CHANGES * options.patience) as usize {
            let at = turn / 2 % batches.len();
            let table = desired.tables.values_mut().next().context("the table is empty")?;
            table.batches[at].entries = batches[at].entries[1 - turn % 2..].into();
            changes.push(milliseconds(&mut state, &desired)?);
        }

        let figures = [small.milliseconds, large, changes.median(), changes.quantile(0.99)]
            .map(|time| format!("{time:.1}"));
        rows.push([kind.name.to_owned()].into_iter().chain(figures).collect());
    }

    let header = ["Table", "Fill 10,000", "Fill 100,000", "One entry of 100,000, p50", "p99"];
    print_table("Changing a table, in ms", &header, rows);
    Ok(())
}

fn milliseconds(state: &mut State, desired: &PipelineState) -> Result<f64> {
    let started = Instant::now();
    state.sync(desired)?;
    Ok(started.elapsed().as_secs_f64() * 1e3)
}
