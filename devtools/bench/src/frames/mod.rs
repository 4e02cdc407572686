//! What a frame costs: real frames cross veths, and the kernel times the programs that they meet.
//!
//! Each workload runs on several contenders: p4k in XDP and in TC, hand-written C, and p4c-ebpf. Each contender has a
//! lane of veths to itself:
//!
//! ```text
//! feeder.c -> far end == near end -> contender -> near end == far end -> sink, which counts
//!             (ingress veth)                      (egress veth)
//! ```
//!
//! The lanes take turns in each round. The time of a program that does nothing is subtracted, since it is the cost
//! of the timing itself.

mod by_hand;
mod catalog;
pub mod cpus;
pub mod flows;
pub mod instructions;
pub mod large;
pub mod p4c;
mod results;
mod rig;
mod scenario;
mod script;
mod sender;
mod tables;
mod timing;
mod tuned;
mod workload;

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use p4k_datapath::sandbox::Sandbox;
use results::{ComparisonRow, Contender};
use rig::{Lane, Rig};
use timing::Timers;

use crate::hook::Hook;
use crate::options::Options;
use crate::peer::Peer;
use crate::report::Samples;

const ROUNDS: u32 = 41;
const WARM_UP_FRAMES: usize = 2048;
const FRAMES_PER_ROUND: usize = 4096;

pub fn run(sandbox: &Sandbox, options: &Options, peer: Option<&Peer>) -> Result<()> {
    let mut rig = Rig::new(sandbox)?;
    let mut lanes = vec![rig.idle_lane(Hook::Xdp)?, rig.idle_lane(Hook::Tc)?];
    let mut rows = Vec::new();
    for (name, prepare) in catalog::list(options).into_iter().filter(|(name, _)| name.contains(&options.only))
    {
        eprintln!("preparing {name}");
        let work = prepare().with_context(|| format!("cannot prepare {name}"))?;

        let mut add = |lane: Result<Lane>| -> Result<usize> {
            lanes.push(lane.with_context(|| format!("cannot set up {name}"))?);
            Ok(lanes.len() - 1)
        };
        let ours = [add(rig.p4k_lane(&work, Hook::Xdp))?, add(rig.p4k_lane(&work, Hook::Tc))?];
        let by_hand =
            work.by_hand.as_ref().map(|it| add(rig.hand_written_lane(it, &work.traffic))).transpose()?;
        let tuned = work.tuned.map(|body| add(rig.tuned_lane(body, &work, tuned::compile))).transpose()?;
        let peer = [Hook::Xdp, Hook::Tc].map(|hook| {
            let lane = rig.peer_lane(peer.filter(|_| work.suits_the_peer())?, &work, hook);
            add(lane).inspect_err(|error| eprintln!("  p4c-ebpf is left out in {hook:?}: {error:#}")).ok()
        });

        rows.push(ComparisonRow { ours, peer, by_hand, tuned, memory_bytes: work.memory_bytes()?, name });
    }
    ensure!(!rows.is_empty(), "no work has `{}` in its name", options.only);

    eprintln!("measuring");
    let contenders = measure(&rig, lanes, ROUNDS * options.patience)?;
    tables::print(&rows, &contenders);
    Ok(())
}

/// The first two lanes are those that do nothing, in XDP and in TC.
fn measure(rig: &Rig, lanes: Vec<Lane>, rounds: u32) -> Result<Vec<Contender>> {
    let _pinned = sender::Pinned::to_one_cpu()?;
    let _statistics = timing::enable()?;

    let mut contenders = Vec::new();
    for lane in lanes {
        let timers = Timers::of_programs_that_run(lane.sender.len() as u64 * 3, || lane.sender.send(3))?;
        contenders.push(Contender {
            lane,
            timers,
            nanoseconds: Samples::default(),
            millions_per_second: Samples::default(),
        });
    }

    for _ in 0..rounds {
        let mut idle = [0.0; 2];
        for (at, contender) in contenders.iter_mut().enumerate() {
            let Contender { lane, timers, .. } = contender;
            let times = FRAMES_PER_ROUND.div_ceil(lane.sender.len());
            let frames = (times * lane.sender.len()) as f64;
            rig.deliver(lane, WARM_UP_FRAMES.div_ceil(lane.sender.len()))?;

            let before = timers.nanoseconds()?;
            let started = Instant::now();
            rig.deliver(lane, times)?;
            let elapsed = started.elapsed();
            let per_frame = (timers.nanoseconds()? - before) as f64 / frames;

            if let Some(idle) = idle.get_mut(at) {
                *idle = per_frame;
            }

            // Each timed program has the overhead of the idle program at its hook.
            let xdp_programs = timers.count_at(Hook::Xdp)? as f64;
            let tc_programs = timers.count_at(Hook::Tc)? as f64;
            contender.nanoseconds.push(per_frame - idle[0] * xdp_programs - idle[1] * tc_programs);
            contender.millions_per_second.push(frames / elapsed.as_secs_f64() / 1e6);
        }
    }
    Ok(contenders)
}
