//! The frames that a pipeline sends to the controller.

use std::io;
use std::ops::RangeInclusive;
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
/// What a pipeline's rings may take together, as long as each CPU's stays within `RING_BYTES`.
const TOTAL_BYTES: usize = 8 << 20;
/// The smallest ring holds the longest frame, `P4K_MAX_PUNT_BYTES`.
const RING_BYTES: RangeInclusive<usize> = 64 << 10..=256 << 10;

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

        let cpus = libbpf_rs::num_possible_cpus().doing("count the CPUs")?;
        // SAFETY: no memory is passed.
        let page_bytes = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;

        let buffer =
            PerfBufferBuilder::new(&map).pages(ring_pages(cpus, page_bytes)).sample_cb(deliver).build();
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

/// The size of each CPU's ring. The kernel locks the rings in memory, and wants a power of two.
fn ring_pages(cpus: usize, page_bytes: usize) -> usize {
    let bytes = (TOTAL_BYTES / cpus.max(1)).clamp(*RING_BYTES.start(), *RING_BYTES.end());

    1 << bytes.div_ceil(page_bytes).ilog2()
}

impl AsRawFd for Punts {
    /// Readable when there are frames.
    fn as_raw_fd(&self) -> RawFd {
        self.buffer.epoll_fd()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rings_shrink_on_large_nodes_and_still_hold_the_longest_frame() {
        assert_eq!([2, 32, 48, 128, 256].map(|cpus| ring_pages(cpus, 4 << 10)), [64, 64, 32, 16, 16]);
        assert_eq!([2, 256].map(|cpus| ring_pages(cpus, 64 << 10)), [4, 1]);
    }
}
