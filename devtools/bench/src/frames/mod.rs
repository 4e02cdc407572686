//! What a frame costs: real frames cross veths, and the kernel times the programs that they meet.

mod by_hand;
mod outside;
pub mod p4c;
mod rig;
mod sender;
mod tables;
mod timing;
mod work;

use std::collections::BTreeSet;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use p4k_artifact::PortId;
use p4k_datapath::sandbox::Sandbox;
pub use rig::Hook;
use rig::{Lane, Rig};
use timing::Timers;

use crate::Options;
use crate::peer::Peer;
use crate::report::Samples;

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
    /// In XDP and in TC.
    ours: [usize; 2],
    peer: [Option<usize>; 2],
    by_hand: Option<usize>,
    memory_bytes: u64,
}

pub fn run(sandbox: &Sandbox, options: &Options, peer: Option<&Peer>) -> Result<()> {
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
        let ours = [add(rig.p4k_lane(&work, Hook::Xdp))?, add(rig.p4k_lane(&work, Hook::Tc))?];
        let by_hand =
            work.by_hand.as_ref().map(|it| add(rig.hand_written_lane(it, &work.traffic))).transpose()?;
        let peer = [Hook::Xdp, Hook::Tc].map(|hook| {
            let lane = rig.peer_lane(peer.filter(|_| work.suits_the_peer())?, &work, hook);
            add(lane).inspect_err(|error| eprintln!("  p4c-ebpf is left out in {hook:?}: {error:#}")).ok()
        });
        rows.push(Row { ours, peer, by_hand, memory_bytes: work.memory_bytes()?, name });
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
            let [xdp, tc] =
                [timers.count_at(Hook::Xdp)?, timers.count_at(Hook::Tc)?].map(|count| count as f64);
            contender.nanoseconds.push(each - idle[0] * xdp - idle[1] * tc);
            contender.millions_per_second.push(frames / elapsed.as_secs_f64() / 1e6);
        }
    }
    Ok(contenders)
}
