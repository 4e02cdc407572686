//! The BPF instructions that a frame executes in a pipeline's program, which unlike time do not swing with the machine.
//!
//! The program is instrumented, and real frames cross it, with their outputs checked. Hooks, and the kernel's work in
//! helpers, are not counted. `instructions.tsv` keeps the counts, so that a change which raises them is noticed.

mod instrument;
mod record;

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result, ensure};
use libbpf_rs::query::MapInfoIter;
use libbpf_rs::{MapCore, MapFlags, MapHandle};
use p4k_artifact::Artifact;
use p4k_bpf::{Clang, DEFAULT_STACK_BYTES};
use p4k_datapath::sandbox::Sandbox;

use self::instrument::Run;
use self::record::Record;
use super::catalog;
use super::rig::{Lane, Rig};
use super::sender::Pinned;
use super::workload::Workload;
use crate::hook::Hook;
use crate::options::{Options, USUAL_FLOWS};
use crate::report::print_table;

const RECORD: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/instructions.tsv");
const CONTENDERS: [&str; 3] = ["XDP", "TC", "Tuned C"];

/// The mean of a frame.
#[derive(Default)]
struct Cost {
    instructions: f64,
    calls: f64,
    /// Each instruction that was executed, with how often.
    listing: String,
}

pub fn run(sandbox: &Sandbox, options: &Options) -> Result<()> {
    let mut rig = Rig::new(sandbox)?;
    let mut counted = Record::default();
    let mut rows = Vec::new();

    let is_wanted =
        |name: &str| name.contains(&options.only) && ![catalog::CHAIN, catalog::LINKS].contains(&name);
    for (name, prepare) in catalog::list(options).into_iter().filter(|(name, _)| is_wanted(name)) {
        eprintln!("counting {name}");
        let costs = prepare()
            .and_then(|work| count(&mut rig, work))
            .with_context(|| format!("cannot count {name}"))?;

        let mut row = vec![name.clone()];
        for (contender, cost) in CONTENDERS.iter().zip(&costs) {
            counted.0.insert((name.clone(), contender.to_string()), cost.instructions.round() as u32);
            row.push(format!("{:.0} ({:.0})", cost.instructions, cost.calls));
            if let Some(folder) = &options.listings {
                let file = format!("{name} {contender}").replace(|c: char| !c.is_ascii_alphanumeric(), " ");
                let path = folder.join(file.split_whitespace().collect::<Vec<_>>().join("-"));
                fs::write(&path, &cost.listing)
                    .with_context(|| format!("cannot write {}", path.display()))?;
            }
        }
        row.resize(1 + CONTENDERS.len(), String::new());
        rows.push(row);
    }

    ensure!(!rows.is_empty(), "no work has `{}` in its name", options.only);
    print_table(
        "Instructions of a frame, and calls in brackets",
        &[&["Work"], &CONTENDERS[..]].concat(),
        rows,
    );
    compare_or_record(counted, options)
}

fn compare_or_record(counted: Record, options: &Options) -> Result<()> {
    let mut recorded =
        Record::parse(&fs::read_to_string(RECORD).with_context(|| format!("cannot read {RECORD}"))?)?;
    if options.record {
        recorded.0.extend(counted.0);
        return fs::write(RECORD, recorded.text()).with_context(|| format!("cannot write {RECORD}"));
    }

    let rises = counted.rises_since(&recorded);
    ensure!(
        rises.is_empty() || options.flows != USUAL_FLOWS,
        "a frame takes more instructions than before; if that is meant, run this again with --record\n{}",
        rises.join("\n")
    );
    Ok(())
}

/// The costs, in the order of `CONTENDERS`.
fn count(rig: &mut Rig, mut work: Workload) -> Result<Vec<Cost>> {
    let options = p4k_compiler::Options { xdp: true };
    let (artifact, source) = p4k_compiler::build_with_source(&work.source.analyse()?, &options)?;
    let mut counters = Counters::new();
    work.artifact = Arc::new(Artifact { object: counters.build(&source)?, ..artifact });

    let mut costs = Vec::new();
    for hook in [Hook::Xdp, Hook::Tc] {
        let lane = rig.p4k_lane(&work, hook)?;
        costs.push(counters.cost(rig, &lane)?);
    }

    if let Some(body) = work.tuned {
        let mut counters = Counters::new();
        let lane = rig.tuned_lane(body, &work, |source| counters.build(source))?;
        costs.push(counters.cost(rig, &lane)?);
    }
    Ok(costs)
}

/// The counters of one instrumented object.
struct Counters {
    /// No other map on the machine has it, and with `.bss.` it fits the 15 characters that the kernel keeps.
    name: String,
    runs: Vec<Run>,
}

impl Counters {
    fn new() -> Self {
        static MADE: AtomicU32 = AtomicU32::new(0);
        let name = format!("n{:06x}{:03x}", std::process::id(), MADE.fetch_add(1, Ordering::Relaxed));
        Self { name, runs: Vec::new() }
    }

    fn build(&mut self, source: &str) -> Result<Vec<u8>> {
        let clang = Clang::from_environment();
        let (assembly, runs) =
            instrument::instrument(&clang.assembly(source, DEFAULT_STACK_BYTES)?, &self.name);
        self.runs = runs;
        Ok(clang.assemble(&assembly)?)
    }

    /// Sends each frame once to the lane, which must be the last to have loaded the object.
    fn cost(&self, rig: &Rig, lane: &Lane) -> Result<Cost> {
        let section = format!(".bss.{}", self.name);
        let copies = MapInfoIter::default().filter(|map| map.name == *section);
        let map =
            MapHandle::from_map_id(copies.map(|map| map.id).max().context("the counters are not loaded")?)?;

        let _pinned = Pinned::to_one_cpu()?;
        map.update(&[0; 4], &vec![0; map.value_size() as usize], MapFlags::ANY)?;
        rig.deliver(lane, 1)?;
        let counters = map.lookup(&[0; 4], MapFlags::ANY)?.context("the counters are gone")?;

        let mut cost = Cost::default();
        for (&counter, run) in counters.as_chunks().0.iter().zip(&self.runs) {
            let times = u64::from_ne_bytes(counter) as f64 / lane.sender.len() as f64;
            cost.instructions += times * run.0.len() as f64;
            cost.calls += times * run.calls() as f64;
            if times > 0.0 {
                cost.listing.extend(run.0.iter().map(|instruction| format!("{times:.2}\t{instruction}\n")));
            }
        }
        Ok(cost)
    }
}
