//! Two equal nodes that run one program: one meets batches, and the other the same traffic as wire frames.
//!
//! ```text
//! peer ── 1 ═ 2 ── loop ── 3 ═ 4 ──┐
//! bridged ────────────┬ bridge ─ 4 ┴─ sink      ═ is the program's forwarding; port 4 has `traffic: Both`
//! passed ── 5 ────────┘
//! ```

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;
use p4k_artifact::state::{CellSettings, MeterRates, PipelineState};
use p4k_artifact::{Artifact, CounterId, MeterId, PortId, RegisterId};
use p4k_datapath::sandbox::{Sandbox, Tap};
use p4k_datapath::{Datapath, Desired, Mode, Offloads, Pipeline, PipelineName, Port, Traffic};

use super::frames::{BatchSocket, GsoBatch, ones_sum};
use crate::live::relay::both;
use crate::live::rig::{TIMEOUT, say_not_run, shell};

/// A frame with two tunnels on it may not fit.
const MTU: u32 = 1560;
/// No frame waits in more queues than this on its way.
const QUEUES: usize = 12;
const FIXED_ID_ADDRESSES: [u8; 8] = [192, 0, 2, 3, 192, 0, 2, 2];

/// Who sends a frame to the pipeline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// A veth's peer. The frame meets the program twice, with a veth between.
    Peer,
    /// A bridge forwards it to a `Both` port.
    Bridge,
    /// It meets the program on arrival, and again after the bridge.
    BridgeAfterPassOn,
    Node,
}

impl Origin {
    pub const ALL: [Self; 4] = [Self::Peer, Self::Bridge, Self::BridgeAfterPassOn, Self::Node];

    fn interface(self) -> &'static str {
        match self {
            Self::Peer => "peer",
            Self::Bridge => "bridged",
            Self::BridgeAfterPassOn => "passed",
            Self::Node => "4",
        }
    }
}

pub struct TwinNodes {
    _sandbox: Sandbox,
    pub datapath: Datapath,
    pub with_batches: TestNode,
    pub with_frames: TestNode,
    /// A veth without offloads, which turns a batch into its wire frames.
    wire: (BatchSocket, Tap),
    /// A veth for the frames that `drain` sends to flush the backlog queue.
    marker: (Tap, Tap),
    loads: u32,
}

pub struct TestNode {
    prefix: &'static str,
    pub name: PipelineName,
    sink: Tap,
}

/// Has Linux split batches and finish checksums before they leave through the interface.
pub fn turn_off_offloads(interface: &str) {
    shell(&format!(
        "ethtool -K {interface} tx off tso off tx-udp-segmentation off tx-udp_tnl-segmentation off"
    ));
}

/// Pins this thread to its CPU. All its frames then share one backlog queue, so when a marker frame arrives, those
/// before it have left that queue.
pub fn stay_on_this_cpu() {
    let mut only = CpuSet::new();
    only.set(sched_getcpu().unwrap()).unwrap();
    sched_setaffinity(Pid::from_raw(0), &only).unwrap();
}

/// Keeps netfilter from checking the IP packets that cross a bridge, in this thread's namespace.
pub fn turn_off_bridge_netfilter() {
    for family in ["iptables", "ip6tables"] {
        std::fs::write(format!("/proc/sys/net/bridge/bridge-nf-call-{family}"), "0").ok();
    }
}

impl TestNode {
    fn new(sandbox: &Sandbox, prefix: &'static str) -> Self {
        for (near, far) in [("1", "peer"), ("2", "3"), ("4", "sink"), ("5", "passed"), ("6", "bridged")] {
            sandbox.veth_with_mtu(&format!("{prefix}{near}"), &format!("{prefix}{far}"), MTU).unwrap();
        }
        shell(&format!(
            "ip link add {prefix}bridge up type bridge mcast_snooping 0
             for port in 4 5 6; do
                 ip link set {prefix}$port master {prefix}bridge
                 ip link set {prefix}$port type bridge_slave learning off
             done"
        ));
        turn_off_offloads(&format!("{prefix}4"));

        Self {
            prefix,
            name: PipelineName::new("test", prefix),
            sink: Tap::open(&format!("{prefix}sink")).unwrap(),
        }
    }

    pub fn interface(&self, short: &str) -> String {
        format!("{}{short}", self.prefix)
    }

    fn pipeline(&self, artifact: &Arc<Artifact>) -> Pipeline {
        let port = |id: u32| {
            let traffic = if id == 4 { Traffic::Both } else { Traffic::FromPort };
            (
                PortId(id),
                Port::Interface { name: self.interface(&id.to_string()), traffic, offloads: Offloads::Auto },
            )
        };

        // Enough tokens for every test, and no refill.
        let rates =
            MeterRates { committed_rate: 0, committed_burst: 1 << 30, peak_rate: 0, peak_burst: 1 << 30 };
        let meters = (0..artifact.interface.meters.len() as u32)
            .map(|id| (MeterId(id), CellSettings { all: Some(rates), ..CellSettings::default() }));
        let state = PipelineState { meters: meters.collect(), ..PipelineState::default() };
        Pipeline {
            mode: Mode::Tc,
            ports: (1..=5).map(port).collect(),
            ..Pipeline::new(artifact.clone(), state)
        }
    }
}

impl TwinNodes {
    pub fn new() -> Self {
        let sandbox = Sandbox::enter().unwrap();
        turn_off_bridge_netfilter();
        sandbox.veth_with_mtu("wire", "wire-end", MTU).unwrap();
        turn_off_offloads("wire");
        sandbox.veth("marker", "marker-end").unwrap();

        Self {
            datapath: Datapath::ephemeral().unwrap(),
            with_batches: TestNode::new(&sandbox, "b"),
            with_frames: TestNode::new(&sandbox, "f"),
            wire: (BatchSocket::open("wire"), Tap::open("wire-end").unwrap()),
            marker: (Tap::open("marker").unwrap(), Tap::open("marker-end").unwrap()),
            loads: 0,
            _sandbox: sandbox,
        }
    }

    /// Runs the program on both nodes, under new names so that no state is carried over.
    pub fn load(&mut self, artifact: &Arc<Artifact>) {
        self.load_with(artifact, None);
    }

    /// Also runs a second pipeline on the first four ports of each node, and returns its two names.
    pub fn load_with(&mut self, artifact: &Arc<Artifact>, second: Option<Pipeline>) -> [PipelineName; 2] {
        self.loads += 1;
        let mut desired = Desired::new();
        let names = [&mut self.with_batches, &mut self.with_frames].map(|node| {
            node.name = PipelineName::new("test", format!("{}-{}", node.prefix, self.loads));
            desired.insert(node.name.clone(), node.pipeline(artifact));

            let name = PipelineName::new("test", format!("{}-second", node.name.name));
            let ports = (1..=4).map(|id| (PortId(10 + id), both(&node.interface(&id.to_string())))).collect();
            desired.extend(second.clone().map(|second| (name.clone(), Pipeline { ports, ..second })));
            name
        });

        for report in self.datapath.apply(&desired).unwrap().values() {
            assert_eq!(report.failure(), None);
        }

        names
    }

    /// The frames that reach a tap once every queue is empty.
    pub fn drain(&self, tap: &Tap) -> Vec<Vec<u8>> {
        for _ in 0..QUEUES {
            self.marker.0.send(&[0xff; 14]).unwrap();
            self.marker.1.receive(TIMEOUT).unwrap().unwrap();
        }
        std::iter::from_fn(|| tap.receive(Duration::ZERO).unwrap()).collect()
    }

    /// `None` if this kernel cannot send such a batch.
    pub fn wire_frames(&self, batch: &GsoBatch) -> Option<Vec<Vec<u8>>> {
        self.wire.0.send(batch).then(|| self.drain(&self.wire.1))
    }

    /// Sends a batch through one node and its frames through the other. Returns what leaves each, or `None` if
    /// this kernel cannot send such a batch.
    pub fn exchange(&self, sender: Origin, batch: &GsoBatch) -> Option<[Vec<Vec<u8>>; 2]> {
        let Some(frames) = self.wire_frames(batch) else {
            say_not_run("a UDP batch, which this kernel's packet sockets cannot send");
            return None;
        };

        BatchSocket::open(&self.with_batches.interface(sender.interface())).send(batch);
        let of_batch = self.drain(&self.with_batches.sink);

        let tap = Tap::open(&self.with_frames.interface(sender.interface())).unwrap();
        let mut of_frames = Vec::new();
        for frame in frames {
            tap.send(&frame).unwrap();
            of_frames.extend(self.drain(&self.with_frames.sink));
        }

        Some([of_batch, of_frames].map(|frames| frames.into_iter().map(without_fixed_id).collect()))
    }

    /// Panics unless the same frames leave both nodes. Returns how many.
    pub fn compare(&self, sender: Origin, batch: &GsoBatch, context: &str) -> usize {
        let Some([of_batch, of_frames]) = self.exchange(sender, batch) else { return 0 };
        let show = |frames: &[Vec<u8>]| -> String {
            frames
                .iter()
                .map(|frame| format!("{:5} {}\n", frame.len(), hex::encode(&frame[..frame.len().min(150)])))
                .collect()
        };

        assert!(
            by_flow(&of_batch) == by_flow(&of_frames),
            "{context}\n{sender:?} {batch:?}\nas a batch:\n{}as wire frames:\n{}",
            show(&of_batch),
            show(&of_frames)
        );
        of_frames.len()
    }

    /// Panics unless both nodes' externs and statistics are the same.
    pub fn compare_state(&self, context: &str) {
        let [of_batches, of_frames] = [&self.with_batches, &self.with_frames].map(|node| {
            let state = self.datapath.state(&node.name).unwrap();
            let interface = state.interface();
            let counters: Vec<_> = (0..interface.counters.len() as u32)
                .map(|id| state.counter(CounterId(id), 0..16).unwrap())
                .collect();
            let registers: Vec<_> = (0..interface.registers.len() as u32)
                .map(|id| state.register(RegisterId(id), 0..16).unwrap())
                .collect();
            let learnt: Vec<_> = (0..interface.tables.len() as u32)
                .map(|id| state.occupancy(p4k_artifact::TableId(id)).unwrap().learnt)
                .collect();
            (self.datapath.stats(&node.name).unwrap(), counters, registers, learnt)
        });
        assert_eq!(of_batches, of_frames, "{context}");
    }
}

/// The frames of each pair of IP addresses, in order. A program can give a batch's segments different addresses,
/// and then they are different flows, which may overtake each other.
fn by_flow(frames: &[Vec<u8>]) -> BTreeMap<&[u8], Vec<&[u8]>> {
    let mut flows = BTreeMap::<_, Vec<_>>::new();
    for frame in frames {
        let mut typed = &frame[12..];
        while typed.starts_with(&[0x81, 0x00]) {
            typed = &typed[4..];
        }

        let addresses = match typed {
            [0x08, 0x00, ip @ ..] => &ip[12..20],
            [0x86, 0xdd, ip @ ..] => &ip[8..40],
            _ => &[],
        };
        flows.entry(addresses).or_default().push(&frame[..]);
    }
    flows
}

/// The kernel increments the outer IPv4 identification of a tunnel's segments, where a program gives each frame the
/// same one. This zeroes that field, and leaves the header's checksum as right or as wrong as it was.
fn without_fixed_id(mut frame: Vec<u8>) -> Vec<u8> {
    let Some(addresses) = frame.windows(8).take(100).position(|bytes| bytes == FIXED_ID_ADDRESSES) else {
        return frame;
    };
    let header = &mut frame[addresses - 12..][..20];

    let sum = ones_sum(header);
    header[4..6].fill(0);
    header[10..12].copy_from_slice(&sum.to_be_bytes());
    frame
}
