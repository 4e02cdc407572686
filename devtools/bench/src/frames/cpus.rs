//! How much more two CPUs get through than one, in a program with counters, a meter and a `Map`.
//!
//! Each CPU has a port and flows of its own, as a NIC's queues would give it. In each round, each sends alone, and
//! then both at once.

use std::sync::Barrier;
use std::thread;
use std::time::Instant;

use anyhow::{Result, anyhow, ensure};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use p4k_artifact::state::{CellSettings, MeterRates, PipelineState};
use p4k_artifact::{CounterId, MeterId, PortId};
use p4k_bpf::{Clang, DEFAULT_STACK_BYTES};
use p4k_datapath::sandbox::Sandbox;
use p4k_datapath::{Datapath, Desired, Mode, Pipeline, PipelineName, Port};

use super::sender::Sender;
use super::timing::{self, Timers};
use crate::options::Options;
use crate::packets::{Flow, ROUTER_MAC};
use crate::programs::Source;
use crate::report::{Samples, print_table};

const ROUNDS: u32 = 41;
const FLOWS_PER_CPU: u32 = 1024;
/// How many times a CPU sends its flows in one turn.
const TIMES: usize = 16;
const FORWARDED: CounterId = CounterId(0);
/// More than any CPU sends, so that every frame takes tokens.
const RATES: MeterRates =
    MeterRates { committed_rate: 1 << 34, committed_burst: 1 << 24, peak_rate: 1 << 35, peak_burst: 1 << 24 };

/// One CPU's source of frames, and the hook that they meet.
struct Queue {
    cpu: usize,
    sender: Sender,
    timers: Timers,
}

/// What one CPU took for a turn, in seconds.
#[derive(Clone, Copy)]
struct Turn {
    elapsed: f64,
    in_program: f64,
}

pub fn run(sandbox: &Sandbox, options: &Options) -> Result<()> {
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    let mut cpus = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true));
    let (Some(first), Some(second)) = (cpus.next(), cpus.next()) else {
        eprintln!("NOT RUN: two CPUs against one, since there is only one");
        return Ok(());
    };

    eprintln!("measuring two CPUs");
    let mut rows = Vec::new();
    for (name, meters) in [("A meter for each flow", 2 * FLOWS_PER_CPU), ("One meter for all flows", 1)] {
        for mode in [Mode::Xdp, Mode::Tc] {
            let prefix = format!("cpus{}", rows.len());
            let gains = measure(sandbox, &prefix, [first, second], meters, mode, ROUNDS * options.patience)?;
            let name = format!("{name}, {}", format!("{mode:?}").to_uppercase());
            rows.push([name].into_iter().chain(gains.map(|gain| gain.summary(2))).collect());
        }
    }

    let header = ["Counters, a `Map`, and", "Frames a second", "In the program alone"];
    print_table("Two CPUs against one", &header, rows);
    Ok(())
}

/// The gain from end to end, and that within the program.
fn measure(
    sandbox: &Sandbox,
    prefix: &str,
    cpus: [usize; 2],
    meters: u32,
    mode: Mode,
    rounds: u32,
) -> Result<[Samples; 2]> {
    let name = PipelineName::new("bench", "stateful");
    let mut pipeline = Pipeline { mode, ..pipeline(meters)? };
    for port in 1..=4 {
        sandbox.veth(&format!("{prefix}-n{port}"), &format!("{prefix}-f{port}"))?;
        pipeline.ports.insert(PortId(port), Port::interface(format!("{prefix}-n{port}")));
    }

    let mut datapath = Datapath::ephemeral()?;
    if let Some(failure) = datapath.apply(&Desired::from([(name.clone(), pipeline)]))?[&name].failure() {
        return Err(anyhow!(failure));
    }

    let _statistics = timing::enable()?;
    let mut queues = [
        Queue::open(cpus[0], &format!("{prefix}-f1"), 0)?,
        Queue::open(cpus[1], &format!("{prefix}-f3"), FLOWS_PER_CPU)?,
    ];

    let mut gains = [Samples::default(), Samples::default()];
    for _ in 0..rounds {
        let alone = [take_turns(&mut queues[..1])?, take_turns(&mut queues[1..])?].concat();
        let together = take_turns(&mut queues)?;

        let gain = |time: fn(&Turn) -> f64| alone.iter().zip(&together).map(|(a, b)| time(a) / time(b)).sum();
        gains[0].push(gain(|turn| turn.elapsed));
        gains[1].push(gain(|turn| turn.in_program));
    }

    let sent = 2 * u64::from(FLOWS_PER_CPU) * (1 + 2 * TIMES as u64 * u64::from(rounds));
    let state = datapath.state(&name).ok_or_else(|| anyhow!("the pipeline has gone"))?;
    let forwarded = state.counter(FORWARDED, 0..1)?[0].packets;
    ensure!(forwarded == sent, "{forwarded} of {sent} frames were forwarded");
    Ok(gains)
}

fn pipeline(meters: u32) -> Result<Pipeline> {
    let defines = [&format!("FLOWS={}", 2 * FLOWS_PER_CPU)[..], &format!("METERS={meters}")];
    let meters = [(MeterId(0), CellSettings { all: Some(RATES), ..CellSettings::default() })].into();
    let state = PipelineState { meters, ..PipelineState::default() };
    Ok(Pipeline::new(Source::own("stateful.p4", &defines).compile()?, state))
}

/// Has each of the queues send on its CPU, all at once.
fn take_turns(queues: &mut [Queue]) -> Result<Vec<Turn>> {
    let start = Barrier::new(queues.len());
    thread::scope(|scope| {
        let threads: Vec<_> =
            queues.iter_mut().map(|queue| scope.spawn(|| queue.take_turn(&start))).collect();
        threads.into_iter().map(|thread| thread.join().map_err(|_| anyhow!("a sender failed"))?).collect()
    })
}

impl Queue {
    /// Sends each flow once.
    fn open(cpu: usize, interface: &str, first_flow: u32) -> Result<Self> {
        let feeder = Clang::from_environment()
            .compile(include_str!("../../programs/feeder.c"), DEFAULT_STACK_BYTES)?;
        let flows = first_flow..first_flow + FLOWS_PER_CPU;
        let frames: Vec<_> = flows.map(|flow| Flow::udp(1, flow).frame(ROUTER_MAC, 64)).collect();

        let sender = Sender::open(&feeder, interface, &frames)?;
        let timers = Timers::of_programs_that_run(frames.len() as u64, || sender.send(1))?;
        Ok(Self { cpu, sender, timers })
    }

    fn take_turn(&mut self, start: &Barrier) -> Result<Turn> {
        let mut only = CpuSet::new();
        let pinned = only.set(self.cpu).and_then(|()| sched_setaffinity(Pid::from_raw(0), &only));
        start.wait();
        pinned?;

        let before = self.timers.nanoseconds()?;
        let started = Instant::now();
        self.sender.send(TIMES)?;
        let elapsed = started.elapsed().as_secs_f64();
        Ok(Turn { elapsed, in_program: (self.timers.nanoseconds()? - before) as f64 / 1e9 })
    }
}
