//! What a frame costs among a million flows, whose entries do not fit the CPU's cache.
//!
//! One lane is sent the same few flows in each turn, and then flows that it has not had for a long time.

use anyhow::{Context, Result};
use p4k_datapath::sandbox::Sandbox;

use super::rig::{Lane, Rig};
use super::timing::{self, Timers};
use super::{catalog, sender};
use crate::hook::Hook;
use crate::options::Options;
use crate::report::{Samples, print_table};

const FLOWS: u32 = 1_000_000;
const FEW_FLOWS: usize = 1024;
const FRAMES_PER_TURN: usize = 8 * FEW_FLOWS;
const WORKS: [&str; 3] = [catalog::L2, "1,000,000 IPv4 prefixes", "200,000 IPv6 prefixes"];

pub fn run(sandbox: &Sandbox, options: &Options) -> Result<()> {
    let options = Options { flows: FLOWS, program: Vec::new(), ..options.clone() };
    let _statistics = timing::enable()?;

    let mut rig = Rig::new(sandbox)?;
    let idle = rig.idle_lane(Hook::Xdp)?;
    let mut rows = Vec::new();
    for (name, prepare) in catalog::list(&options).into_iter().filter(|(name, _)| WORKS.contains(&&**name)) {
        eprintln!("measuring {name} with a million flows");
        let work = prepare().with_context(|| format!("cannot prepare {name}"))?;
        let lane = rig.p4k_lane(&work, Hook::Xdp)?;
        rig.deliver(&lane, 0)?;

        let [few, many] = measure(&idle, &lane, options.patience)?;
        let ratio = many.zip_with(&few, |many, few| many / few).summary(1);
        let name = if name == catalog::L2 { format!("{name}, 1,000,000 stations") } else { name };
        rows.push(vec![name, few.summary(0), many.summary(0), ratio]);
    }

    print_table(
        "A million flows, in XDP",
        &["Work", "1,024 flows, ns", "1,000,000 flows, ns", "Ratio"],
        rows,
    );
    Ok(())
}

/// The nanoseconds of a frame among few flows, and among many.
fn measure(idle: &Lane, lane: &Lane, patience: u32) -> Result<[Samples; 2]> {
    let _pinned = sender::Pinned::to_one_cpu()?;
    let send_few =
        |lane: &Lane| (0..FRAMES_PER_TURN / FEW_FLOWS).try_for_each(|_| lane.sender.send_range(0..FEW_FLOWS));
    let idle_timers = Timers::of_programs_that_run(FRAMES_PER_TURN as u64, || send_few(idle))?;
    let timers = Timers::of_programs_that_run(FRAMES_PER_TURN as u64, || send_few(lane))?;

    let mut few = Samples::default();
    let mut many = Samples::default();
    let turns = lane.sender.len() / FRAMES_PER_TURN;
    for first in (0..turns * patience as usize).map(|turn| turn % turns * FRAMES_PER_TURN) {
        let overhead = per_frame(&idle_timers, || send_few(idle))?;
        lane.sender.send_range(0..FEW_FLOWS)?;
        few.push(per_frame(&timers, || send_few(lane))? - overhead);
        many.push(per_frame(&timers, || lane.sender.send_range(first..first + FRAMES_PER_TURN))? - overhead);
    }
    Ok([few, many])
}

fn per_frame(timers: &Timers, turn: impl FnOnce() -> Result<()>) -> Result<f64> {
    let before = timers.nanoseconds()?;
    turn()?;
    Ok((timers.nanoseconds()? - before) as f64 / FRAMES_PER_TURN as f64)
}
