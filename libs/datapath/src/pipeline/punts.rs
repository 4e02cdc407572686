//! The frames that a pipeline sends to the controller.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::mpsc;
use std::time::Duration;

use libbpf_rs::{MapHandle, PerfBuffer, PerfBufferBuilder};
use p4k_artifact::PortId;

use crate::bits::word;
use crate::error::{Doing, Result};

pub const PUNTS: &str = "p4k_punts";

/// The size of a `struct p4k_punt`: the ingress port and the frame's length.
const HEADER_BYTES: usize = 8;
const PAGES_PER_CPU: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Punt {
    pub ingress_port: PortId,
    pub frame: Vec<u8>,
}

/// A pipeline has one listener: a new one takes over from the last. It keeps working when the program changes.
#[derive(Debug)]
pub struct Punts {
    buffer: PerfBuffer<'static>,
    received: mpsc::Receiver<Punt>,
    /// The kernel empties the map when the descriptor that filled it is closed.
    _map: MapHandle,
}

impl Punts {
    pub(crate) fn listen(map: MapHandle) -> Result<Self> {
        let (sender, received) = mpsc::channel();
        let deliver = move |_cpu, record: &[u8]| {
            if let Some(frame) = record.get(HEADER_BYTES..HEADER_BYTES + word(record, 1) as usize) {
                sender.send(Punt { ingress_port: PortId(word(record, 0)), frame: frame.to_vec() }).ok();
            }
        };

        let buffer = PerfBufferBuilder::new(&map).pages(PAGES_PER_CPU).sample_cb(deliver).build();
        Ok(Self { buffer: buffer.doing("listen for frames to the controller")?, received, _map: map })
    }

    /// Waits until there are frames or the time is up. Those of one CPU are in order.
    pub fn poll(&mut self, timeout: Duration) -> Result<Vec<Punt>> {
        // A perf buffer tells only the first to ask that it is ready, and that may have been the caller's own epoll.
        if let Err(error) = self.buffer.poll(timeout).and_then(|()| self.buffer.consume())
            && error.kind() != libbpf_rs::ErrorKind::Interrupted
        {
            return Err(io::Error::other(error)).doing("wait for frames to the controller");
        }

        Ok(self.received.try_iter().collect())
    }
}

impl AsRawFd for Punts {
    /// Readable when there are frames.
    fn as_raw_fd(&self) -> RawFd {
        self.buffer.epoll_fd()
    }
}
