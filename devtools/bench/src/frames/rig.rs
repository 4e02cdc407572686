//! Gives each contender veths of its own, and checks what comes out of them.

use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use libbpf_rs::{Link, MapCore, MapFlags, MapHandle, Object, ObjectBuilder, TC_INGRESS, TcHookBuilder};
use nix::net::if_::if_nametoindex;
use p4k_artifact::PortId;
use p4k_artifact::state::PipelineState;
use p4k_bpf::{Clang, DEFAULT_STACK_BYTES};
use p4k_datapath::sandbox::{Sandbox, Tap};
use p4k_datapath::{Datapath, Desired, Mode, Pipeline, PipelineName, Port, PortStatus};

use super::by_hand::HandWritten;
use super::sender::Sender;
use super::tuned;
use super::workload::{EXTRA_STAGES, Prelude, Traffic, Workload};
use crate::hook::Hook;
use crate::packets::{Flow, ROUTER_MAC};
use crate::peer::Peer;

const DELIVERY_TIMEOUT: Duration = Duration::from_secs(5);
/// How many frames are sent before the taps are read, which must be few enough for a socket's queue.
const CHECKED_AT_ONCE: usize = 1024;

pub struct Rig<'a> {
    sandbox: &'a Sandbox,
    /// One for each lane, as if it had a node to itself.
    datapaths: Vec<Datapath>,
    fixtures: Object,
    /// The sinks' map: whether they pass frames on to the taps, and how many they have counted.
    sink_state: MapHandle,
    by_hand: Vec<u8>,
    feeder: Vec<u8>,
    links: Vec<Link>,
    lanes: usize,
}

/// One contender, attached and checked, with the frames to send to it.
pub struct Lane {
    pub sender: Sender,
    /// How many frames come out for one round of those that go in.
    outputs: usize,
}

/// The names of a lane's veths: the contender's end, and the far end.
struct Veths(usize);

impl Veths {
    fn near(&self, port: PortId) -> String {
        format!("n{}-{port:x}", self.0, port = port.0)
    }

    fn far(&self, port: PortId) -> String {
        format!("f{}-{port:x}", self.0, port = port.0)
    }
}

impl<'a> Rig<'a> {
    pub fn new(sandbox: &'a Sandbox) -> Result<Self> {
        let compile = |source| Clang::from_environment().compile(source, DEFAULT_STACK_BYTES);
        let fixtures = compile(include_str!("../../programs/fixtures.c"))?;
        let fixtures = ObjectBuilder::default().open_memory(&fixtures)?.load()?;
        let sink_state = MapHandle::try_from(&fixtures.maps().next().context("the fixtures have no map")?)?;

        Ok(Self {
            sandbox,
            datapaths: Vec::new(),
            fixtures,
            sink_state,
            by_hand: compile(include_str!("../../programs/by_hand.c"))?,
            feeder: compile(include_str!("../../programs/feeder.c"))?,
            links: Vec::new(),
            lanes: 0,
        })
    }

    /// Its program does nothing but drop.
    pub fn idle_lane(&mut self, hook: Hook) -> Result<Lane> {
        let ingress = PortId(1);
        let frames = vec![Flow::udp(1, 2).frame(ROUTER_MAC, 64); 1024];
        let traffic = Traffic { ports: [ingress].into(), ingress, frames, expected: Vec::new() };

        let veths = self.add_veths(&traffic, hook)?;
        self.attach_fixture("nothing", hook, &veths.near(ingress))?;
        self.open_lane(&veths, &traffic)
    }

    pub fn hand_written_lane(&mut self, program: &HandWritten, traffic: &Traffic) -> Result<Lane> {
        let veths = self.add_veths(traffic, Hook::Xdp)?;
        let [from, to] =
            [traffic.ingress, traffic.expected[0].0].map(|port| if_nametoindex(&*veths.near(port)));
        self.links.push(program.attach(&self.by_hand, from?, to?)?);
        self.open_lane(&veths, traffic).context("by hand")
    }

    /// It uses the tables of the last `p4k_lane`, which must be of the same workload. `build` makes an object of C.
    pub fn tuned_lane(
        &mut self,
        body: &str,
        work: &Workload,
        build: impl FnOnce(&str) -> Result<Vec<u8>>,
    ) -> Result<Lane> {
        let veths = self.add_veths(&work.traffic, Hook::Xdp)?;
        let [first, second] = [1, 2].map(|port| if_nametoindex(&*veths.near(PortId(port))));
        let ingress = if_nametoindex(&*veths.near(work.traffic.ingress))?;

        let source = tuned::source(body, &work.artifact.interface, [first?, second?])?;
        self.links.push(tuned::attach(&build(&source)?, ingress)?);
        self.open_lane(&veths, &work.traffic).context("tuned by hand")
    }

    pub fn peer_lane(&mut self, peer: &Peer, work: &Workload, hook: Hook) -> Result<Lane> {
        let veths = self.add_veths(&work.traffic, hook)?;
        let pipeline = peer.load(&work.source, hook, self.lanes)?;

        let mut ports = BTreeMap::new();
        for &port in &work.traffic.ports {
            pipeline.add_port(&veths.near(port))?;
            ports.insert(port, if_nametoindex(&*veths.near(port))?);
        }

        pipeline.fill(&work.artifact.interface, &work.state, &ports)?;
        self.open_lane(&veths, &work.traffic)
    }

    pub fn p4k_lane(&mut self, work: &Workload, hook: Hook) -> Result<Lane> {
        let veths = self.add_veths(&work.traffic, hook)?;
        let mut datapath = Datapath::ephemeral()?;
        let report = datapath.apply(&pipelines(work, &veths, hook))?;
        self.datapaths.push(datapath);

        for report in report.values() {
            if let Some(failure) = report.failure() {
                bail!("in {hook:?}: {failure}");
            }
            let fell_back = |status: &PortStatus| matches!(status, PortStatus::Tc { why_not_xdp: Some(_) });
            ensure!(!report.ports.values().any(fell_back), "it does not run in XDP: {:?}", report.ports);
        }

        self.open_lane(&veths, &work.traffic).with_context(|| format!("in {hook:?}"))
    }

    /// Sends the lane's frames `times` over, and fails unless all that must come out does.
    pub fn deliver(&self, lane: &Lane, times: usize) -> Result<()> {
        self.reset_sinks(false)?;
        lane.sender.send(times)?;

        let wanted = (lane.outputs * times) as u64;
        let started = Instant::now();
        loop {
            let sink_state = self.sink_state.lookup(&[0; 4], MapFlags::ANY)?.context("the tally is gone")?;
            match u64::from_ne_bytes(sink_state[8..].try_into()?) {
                count if count == wanted => return Ok(()),
                count if count > wanted || started.elapsed() > DELIVERY_TIMEOUT => {
                    bail!("{count} of {wanted} frames came out")
                }
                _ => std::thread::yield_now(),
            }
        }
    }

    fn reset_sinks(&self, is_passing: bool) -> Result<()> {
        let value = [u64::from(is_passing), 0].map(u64::to_ne_bytes);
        Ok(self.sink_state.update(&[0; 4], value.as_flattened(), MapFlags::ANY)?)
    }

    fn add_veths(&mut self, traffic: &Traffic, hook: Hook) -> Result<Veths> {
        self.lanes += 1;
        let veths = Veths(self.lanes);
        for &port in &traffic.ports {
            self.sandbox.veth(&veths.near(port), &veths.far(port))?;
            self.attach_fixture("sink", hook, &veths.far(port))?;
        }
        Ok(veths)
    }

    fn attach_fixture(&mut self, name: &str, hook: Hook, interface: &str) -> Result<()> {
        let name = format!("{name}_{hook:?}").to_lowercase();
        let index = if_nametoindex(interface)? as i32;
        let program =
            self.fixtures.progs_mut().find(|program| program.name() == &*name).context("no such fixture")?;

        match hook {
            Hook::Xdp => self.links.push(program.attach_xdp(index)?),
            Hook::Tc => {
                TcHookBuilder::new(program.as_fd()).ifindex(index).hook(TC_INGRESS).create()?.attach()?;
            }
        }
        Ok(())
    }

    /// Sends each frame once, and compares what comes out with what must, byte for byte.
    fn open_lane(&self, veths: &Veths, traffic: &Traffic) -> Result<Lane> {
        let sender = Sender::open(&self.feeder, &veths.far(traffic.ingress), &traffic.frames)?;
        let taps = traffic.ports.iter().map(|&port| Ok((port, Tap::open(&veths.far(port))?)));
        let taps = taps.collect::<Result<BTreeMap<_, _>>>()?;
        self.reset_sinks(true)?;

        let mut seen = Vec::new();
        let mut expected = traffic.expected.clone();
        let collect = |seen: &mut Vec<_>| -> Result<()> {
            for (&port, tap) in &taps {
                while let Some(frame) = tap.receive(Duration::ZERO)? {
                    seen.push((port, frame));
                }
            }
            Ok(())
        };

        for first in (0..sender.len()).step_by(CHECKED_AT_ONCE) {
            sender.send_range(first..sender.len().min(first + CHECKED_AT_ONCE))?;
            collect(&mut seen)?;
        }

        let started = Instant::now();
        while seen.len() < expected.len() && started.elapsed() < DELIVERY_TIMEOUT {
            collect(&mut seen)?;
        }

        ensure!(seen.len() == expected.len(), "{} of {} frames came out", seen.len(), expected.len());
        seen.sort();
        expected.sort();
        if let Some((seen, expected)) = seen.iter().zip(&expected).find(|(seen, expected)| seen != expected) {
            let [seen, expected] =
                [seen, expected].map(|(port, frame)| format!("{} at port {port}", hex::encode(frame)));
            bail!("expected {expected}, and got {seen}");
        }
        Ok(Lane { sender, outputs: expected.len() })
    }
}

fn pipelines(work: &Workload, veths: &Veths, hook: Hook) -> Desired {
    let name = |stage: usize| PipelineName::new("bench", format!("stage-{stage}"));
    let interface = |port| (port, Port::interface(veths.near(port)));
    let ingress = work.traffic.ingress;
    let onwards = PortId(2);

    let mut stages = Vec::new();
    if let Some(Prelude::Chain(artifact) | Prelude::Links(artifact)) = &work.prelude {
        stages.resize(EXTRA_STAGES, Pipeline::new(artifact.clone(), PipelineState::default()));
        stages.iter_mut().for_each(|stage| stage.ports.extend([interface(ingress)]));
    }

    let ports = work.traffic.ports.iter().copied().map(interface).collect();
    stages.push(Pipeline { ports, ..Pipeline::new(work.artifact.clone(), work.state.clone()) });

    if let Some(Prelude::Links(_)) = work.prelude {
        for at in 0..EXTRA_STAGES {
            stages[at].ports.insert(onwards, Port::Link { pipeline: name(at + 1), port: ingress });
            stages[at + 1].ports.insert(ingress, Port::Link { pipeline: name(at), port: onwards });
        }
    }

    let mode = if hook == Hook::Xdp { Mode::Xdp } else { Mode::Tc };
    stages
        .into_iter()
        .enumerate()
        .map(|(at, stage)| (name(at), Pipeline { mode, priority: at as i32, ..stage }))
        .collect()
}
