//! Gives a link its latency, by carrying frames between two veths and holding each for that long.
//!
//! The kernel's netem would be faster, but many kernels for containers and virtual machines are built without it.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use p4k_datapath::sandbox::Tap;

/// The network namespace of the veths' inner ends. No host can have a name with a dot.
pub const NAMESPACE: &str = "p4k.delay";
/// How many frames can be under way in one direction. Further ones are lost.
const MAX_IN_FLIGHT: usize = 16_384;
const RETRY_PAUSE: Duration = Duration::from_millis(10);

/// A frame, and when it is due at the far end.
type InFlight = (Vec<u8>, Instant);

/// Joins two interfaces of the calling thread's namespace, until the process ends.
pub fn start([first, second]: &[String; 2], latency: Duration) -> anyhow::Result<()> {
    let first = Arc::new(Tap::open(first)?);
    let second = Arc::new(Tap::open(second)?);

    for (from, to) in [(first.clone(), second.clone()), (second, first)] {
        let (line, frames) = mpsc::sync_channel(MAX_IN_FLIGHT);
        thread::Builder::new().spawn(move || receive(&from, &line, latency))?;
        thread::Builder::new().spawn(move || deliver(frames, &to))?;
    }
    Ok(())
}

fn receive(tap: &Tap, line: &SyncSender<InFlight>, latency: Duration) {
    loop {
        match tap.receive(Duration::MAX) {
            Ok(Some(frame)) => _ = line.try_send((frame, Instant::now() + latency)),
            // The link may have been set down, and may come up again.
            Ok(None) | Err(_) => thread::sleep(RETRY_PAUSE),
        }
    }
}

fn deliver(frames: Receiver<InFlight>, tap: &Tap) {
    for (frame, due) in frames {
        thread::sleep(due.saturating_duration_since(Instant::now()));
        // A link that is down loses what is sent on it.
        tap.send(&frame).ok();
    }
}
