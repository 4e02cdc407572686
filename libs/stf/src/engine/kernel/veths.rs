//! The veths of a test: the pipeline has one end of each, and the test taps the other.
//!
//! ```text
//! t1          <->  p1      port 1 of the pipeline, and likewise for each other port
//! stack-tap   <->  stack   gets the frames that the pipeline passes on to the node
//! marker-tap  <->  marker  carries only the markers that flush the kernel's queues
//! ```

use std::collections::BTreeMap;
use std::time::Duration;

use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;
use p4k_artifact::PortId;
use p4k_datapath::sandbox::{Sandbox, Tap};

use super::redirect::Redirect;
use crate::engine::{RunError, RunResult};
use crate::script::Source;
use crate::{Script, Seen, Sink};

/// How many kernel queues a frame can pass without appearing at a tap. Each veth has one, and so has the hand-over
/// from XDP to TC.
const MAX_HIDDEN_QUEUES: u32 = 4;
const MARKER: [u8; 14] = [0xff; 14];
const MARKER_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Veths {
    taps: BTreeMap<Sink, Tap>,
    /// The two ends of the veth for markers.
    marker_sender: Tap,
    marker_receiver: Tap,
    _passed_on: Redirect,
}

/// The name of the interface that is the pipeline's port.
pub fn port_interface(port: PortId) -> String {
    format!("p{port}")
}

impl Veths {
    pub fn create(sandbox: &Sandbox, script: &Script) -> RunResult<Self> {
        let mtu = script.mtu();
        let veth = |near: &str, far: &str| -> RunResult<Tap> {
            sandbox.veth_with_mtu(near, far, mtu)?;
            Ok(Tap::open(far)?)
        };

        let mut taps = BTreeMap::from([(Sink::PassOn, veth("stack", "stack-tap")?)]);
        let passed_on = Redirect::to("stack")?;
        for &port in &script.ports {
            taps.insert(Sink::Port(port), veth(&port_interface(port), &format!("t{port}"))?);
            passed_on.attach_last(&port_interface(port))?;
        }

        let marker_receiver = veth("marker", "marker-tap")?;
        let marker_sender = Tap::open("marker")?;
        Ok(Self { taps, marker_sender, marker_receiver, _passed_on: passed_on })
    }

    /// Sends a frame, and returns all the frames that result.
    ///
    /// Veths queue frames on the CPU that sends them, and that CPU serves its queues in turn. So once a marker
    /// from the same CPU has arrived, every frame before it has made a hop, and no timeout is needed to know
    /// that a frame was dropped.
    pub fn exchange(&self, source: Source, frame: &[u8]) -> RunResult<Vec<Seen>> {
        let _pinned = CpuPin::here()
            .map_err(|error| RunError::Environment(format!("cannot stay on a CPU: {error}")))?;
        match source {
            Source::Port(port) => self.taps[&Sink::Port(port)].send(frame)?,
            Source::Host(port) => Tap::open(&port_interface(port))?.send(frame)?,
        }

        let mut seen = Vec::new();
        loop {
            (0..MAX_HIDDEN_QUEUES).try_for_each(|_| self.pass_marker())?;

            let before = seen.len();
            for (&sink, tap) in &self.taps {
                while let Some(frame) = tap.receive(Duration::ZERO)? {
                    seen.push(Seen::Frame(sink, frame));
                }
            }
            if seen.len() == before {
                return Ok(seen);
            }
        }
    }

    fn pass_marker(&self) -> RunResult<()> {
        self.marker_sender.send(&MARKER)?;
        match self.marker_receiver.receive(MARKER_TIMEOUT)? {
            Some(_) => Ok(()),
            None => Err(RunError::Environment("a veth does not deliver frames".into())),
        }
    }
}

/// Keeps the thread on its CPU until dropped.
struct CpuPin(CpuSet);

impl CpuPin {
    const THIS_THREAD: Pid = Pid::from_raw(0);

    fn here() -> nix::Result<Self> {
        let allowed = sched_getaffinity(Self::THIS_THREAD)?;

        let mut only = CpuSet::new();
        only.set(sched_getcpu()?)?;
        sched_setaffinity(Self::THIS_THREAD, &only)?;
        Ok(Self(allowed))
    }
}

impl Drop for CpuPin {
    fn drop(&mut self) {
        // If this fails the thread stays pinned, which only makes it slower.
        let _ = sched_setaffinity(Self::THIS_THREAD, &self.0);
    }
}
