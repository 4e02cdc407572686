//! What a frame costs: real frames cross veths, and the kernel times the programs that they meet.

mod by_hand;
mod outside;
pub mod p4c;
mod rig;
mod sender;
mod timing;
mod work;

use std::collections::BTreeSet;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use p4k_artifact::PortId;
use p4k_datapath::sandbox::Sandbox;
use rig::{Hook, Lane, Rig};
use timing::Timers;

use crate::Options;
use crate::report::{Samples, print_table};

const ROUNDS: u32 = 41;
const WARM_UP_FRAMES: usize = 2048;
const FRAMES_PER_ROUND: usize = 4096;

/// Frames for one port, and what must come of them.
#[derive(Default)]
pub struct Traffic {
    ports: BTreeSet<PortId>,
    ingress: PortId,
    frames: Vec<Vec<u8>>,
    expected: Vec<(PortId, Vec<u8>)>,
}

struct Contender {
    lane: Lane,
    timers: Timers,
    nanoseconds: Samples,
    millions_per_second: Samples,
}

/// A row of the table. Its contenders are positions in the list of all.
struct Row {
    name: String,
    xdp: usize,
    tc: usize,
    by_hand: Option<usize>,
    memory_bytes: u64,
}

pub fn run(sandbox: &Sandbox, options: &Options) -> Result<()> {
    let mut rig = Rig::new(sandbox)?;
    let mut lanes = vec![rig.idle_lane(Hook::Xdp)?, rig.idle_lane(Hook::Tc)?];
    let mut rows = Vec::new();
    for (name, prepare) in work::list(options).into_iter().filter(|(name, _)| name.contains(&options.only)) {
        eprintln!("preparing {name}");
        let work = prepare().with_context(|| format!("cannot prepare {name}"))?;
        let mut add = |lane: Result<Lane>| -> Result<usize> {
            lanes.push(lane.with_context(|| format!("cannot set up {name}"))?);
            Ok(lanes.len() - 1)
        };
        let (xdp, tc) = (add(rig.p4k_lane(&work, Hook::Xdp))?, add(rig.p4k_lane(&work, Hook::Tc))?);
        let by_hand =
            work.by_hand.as_ref().map(|it| add(rig.hand_written_lane(it, &work.traffic))).transpose()?;
        rows.push(Row { xdp, tc, by_hand, memory_bytes: work.memory_bytes()?, name });
    }
    ensure!(!rows.is_empty(), "no work has `{}` in its name", options.only);

    eprintln!("measuring");
    let contenders = measure(&rig, lanes, ROUNDS * options.patience)?;
    report(&rows, &contenders);
    Ok(())
}

/// The first two lanes are those that do nothing, in XDP and in TC.
fn measure(rig: &Rig, lanes: Vec<Lane>, rounds: u32) -> Result<Vec<Contender>> {
    let _pinned = sender::Pinned::to_one_cpu()?;
    let _statistics = timing::enable()?;
    let mut contenders = Vec::new();
    for lane in lanes {
        let timers = Timers::of_programs_that_run(lane.sender.len() as u64 * 3, || lane.sender.send(3))?;
        let (nanoseconds, millions_per_second) = Default::default();
        contenders.push(Contender { lane, timers, nanoseconds, millions_per_second });
    }
    for _ in 0..rounds {
        let mut idle = [0.0; 2];
        for (at, contender) in contenders.iter_mut().enumerate() {
            let Contender { lane, timers, .. } = contender;
            let times = FRAMES_PER_ROUND.div_ceil(lane.sender.len());
            let frames = (times * lane.sender.len()) as f64;
            rig.deliver(lane, WARM_UP_FRAMES.div_ceil(lane.sender.len()))?;
            let (before, started) = (timers.nanoseconds()?, Instant::now());
            rig.deliver(lane, times)?;
            let (elapsed, each) = (started.elapsed(), (timers.nanoseconds()? - before) as f64 / frames);
            if let Some(idle) = idle.get_mut(at) {
                *idle = each;
            }
            contender.nanoseconds.push(each - idle[lane.hook as usize] * timers.len() as f64);
            contender.millions_per_second.push(frames / elapsed.as_secs_f64() / 1e6);
        }
    }
    Ok(contenders)
}

fn report(rows: &[Row], contenders: &[Contender]) {
    let line = |row: &Row| {
        let columns = [Some(row.xdp), Some(row.tc), row.by_hand].map(|at| at.map(|at| &contenders[at]));
        let rates = columns.iter().flatten().map(|it| format!("{:.2}", it.millions_per_second.median()));
        let mut cells = vec![row.name.clone()];
        cells.extend(columns.map(|it| it.map(|it| it.nanoseconds.summary(0)).unwrap_or_default()));
        cells.push(rates.collect::<Vec<_>>().join(", "));
        cells.push(format!("{:.1}", row.memory_bytes as f64 / f64::from(1 << 20)));
        cells
    };
    let header = ["Work", "XDP, ns", "TC, ns", "Hand-written XDP, ns", "Million frames/s", "Maps, MiB"];
    print_table("Cost of a frame", &header, rows.iter().map(line));

    let cost = |name: &str| {
        let row = rows.iter().find(|row| row.name == name)?;
        Some([row.xdp, row.tc].map(|at| contenders[at].nanoseconds.median()))
    };
    let step = |(what, name): (&str, &str)| {
        let (with, without) = (cost(name)?, cost(work::L2)?);
        let each = |at: usize| format!("{:.0}", (with[at] - without[at]) / work::EXTRA_STAGES as f64);
        Some(vec![what.to_owned(), each(0), each(1)])
    };
    let steps = [("Passive function in a chain", work::CHAIN), ("Link hop", work::LINKS)];
    let steps: Vec<_> = steps.into_iter().filter_map(step).collect();
    if !steps.is_empty() {
        print_table("Cost of one more pipeline", &["Step", "XDP, ns", "TC, ns"], steps);
    }
}
