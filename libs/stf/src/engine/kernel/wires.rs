//! The veths of a test: the pipeline has one end of each, and the test taps the other.

use std::collections::BTreeMap;
use std::time::Duration;

use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::unistd::Pid;
use p4k_artifact::PortId;
use p4k_datapath::sandbox::{Sandbox, Tap};

use super::redirect::Redirect;
use crate::engine::{Played, RunError};
use crate::script::Source;
use crate::{Script, Seen, Sink};

/// How many of the kernel's queues a frame can pass without showing at a tap: each veth has one, and so has
/// the hand-over from XDP to TC.
const SILENT_HOPS: u32 = 4;
const MARKER: [u8; 14] = [0xff; 14];
const MARKER_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Wires {
    taps: BTreeMap<Sink, Tap>,
    /// The two ends of a veth that only markers cross.
    marker_ends: (Tap, Tap),
    _passed_on: Redirect,
}

/// The name of the interface that is the pipeline's port.
pub fn near_end(port: PortId) -> String {
    format!("p{port}")
}

impl Wires {
    pub fn lay(sandbox: &Sandbox, script: &Script) -> Played<Self> {
        let mtu = script.mtu();
        let veth = |near: &str, far: &str| -> Played<Tap> {
            sandbox.veth_with_mtu(near, far, mtu)?;
            Ok(Tap::open(far)?)
        };
        let mut taps = BTreeMap::from([(Sink::PassOn, veth("stack", "stack-tap")?)]);
        let passed_on = Redirect::to("stack")?;
        for &port in &script.ports {
            taps.insert(Sink::Port(port), veth(&near_end(port), &format!("t{port}"))?);
            passed_on.attach_last(&near_end(port))?;
        }
        let far = veth("marker", "marker-tap")?;
        Ok(Self { taps, marker_ends: (Tap::open("marker")?, far), _passed_on: passed_on })
    }

    /// Sends a frame, and returns all that come of it.
    ///
    /// Veths queue frames on the CPU that sends them, and that CPU serves its queues in turn. So once a marker
    /// from the same CPU has arrived, every frame before it has made a hop, and no timeout is needed to know
    /// that a frame was dropped.
    pub fn exchange(&self, source: Source, frame: &[u8]) -> Played<Vec<Seen>> {
        let _pinned = Pinned::here()
            .map_err(|error| RunError::Environment(format!("cannot stay on a CPU: {error}")))?;
        match source {
            Source::Port(port) => self.taps[&Sink::Port(port)].send(frame)?,
            Source::Host(port) => Tap::open(&near_end(port))?.send(frame)?,
        }
        let mut seen = Vec::new();
        loop {
            (0..SILENT_HOPS).try_for_each(|_| self.pass_marker())?;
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

    fn pass_marker(&self) -> Played<()> {
        self.marker_ends.0.send(&MARKER)?;
        match self.marker_ends.1.receive(MARKER_TIMEOUT)? {
            Some(_) => Ok(()),
            None => Err(RunError::Environment("a veth does not deliver frames".into())),
        }
    }
}

/// Keeps the thread on its CPU until dropped.
struct Pinned(CpuSet);

impl Pinned {
    const THIS_THREAD: Pid = Pid::from_raw(0);

    fn here() -> nix::Result<Self> {
        let (allowed, mut only) = (sched_getaffinity(Self::THIS_THREAD)?, CpuSet::new());
        only.set(sched_getcpu()?)?;
        sched_setaffinity(Self::THIS_THREAD, &only)?;
        Ok(Self(allowed))
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        // A thread that stays pinned is only slower.
        let _ = sched_setaffinity(Self::THIS_THREAD, &self.0);
    }
}
