//! How long the agent takes from having a table's entries until packets meet them.

use std::time::Instant;

use anyhow::{Context, Result};
use p4k_artifact::state::{Entry, PipelineState};
use p4k_datapath::state::State;

use crate::Options;
use crate::entries::{self, IPV4_LENGTHS, IPV6_LENGTHS, OUT_PORT, Routes, Rules, mac_of};
use crate::programs::{self, Source};
use crate::report::{Samples, print_table};

const SIZES: [usize; 2] = [10_000, 100_000];
const CHANGES: u32 = 100;

type Kind = (&'static str, &'static str, &'static str, fn(usize) -> Vec<Entry>);

/// Name, program, table and entries.
const KINDS: [Kind; 4] = [
    ("Exact", "switch.p4", "stations", entries::stations),
    ("IPv4 prefixes", "router4.p4", "routes", |count| Routes::new(32, IPV4_LENGTHS, count).entries()),
    ("IPv6 prefixes", "router6.p4", "routes", |count| Routes::new(128, IPV6_LENGTHS, count).entries()),
    ("Five-tuple rules", "classifier.p4", "rules", |count| {
        Rules::with_ranges(count).entries(|at| vec![OUT_PORT, mac_of(at)])
    }),
];

pub fn run(options: &Options) -> Result<()> {
    eprintln!("measuring changes");
    let mut rows = Vec::new();
    for (name, program, table, entries) in KINDS {
        let interface =
            Source::own(program, &[&format!("SIZE={}", SIZES[1]), "PORTS=range"]).analyse()?.interface;
        let fill = |size| -> Result<_> {
            let (mut state, desired) =
                (State::create(&interface, None)?, programs::state(&interface, &[(table, &entries(size))]));
            Ok((milliseconds(&mut state, &desired)?, state, desired))
        };
        let ((small, ..), (large, mut state, mut desired)) = (fill(SIZES[0])?, fill(SIZES[1])?);

        // One entry after another goes, and comes back.
        let batches = desired.tables.values().next().context("the table is empty")?.batches.clone();
        let mut changes = Samples::default();
        for turn in 0..(CHANGES * options.patience) as usize {
            let at = turn / 2 % batches.len();
            let table = desired.tables.values_mut().next().context("the table is empty")?;
            table.batches[at].entries = batches[at].entries[1 - turn % 2..].into();
            changes.push(milliseconds(&mut state, &desired)?);
        }
        let figures =
            [small, large, changes.median(), changes.quantile(0.99)].map(|time| format!("{time:.1}"));
        rows.push([name.to_owned()].into_iter().chain(figures).collect());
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
