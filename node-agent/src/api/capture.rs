//! Copies the frames that cross a pipeline's ports.

use std::time::Duration;

use futures::StreamExt;
use futures::stream::BoxStream;
use p4k_datapath::sandbox::Tap;
use p4k_inspect::{Captured, Mode, PortStatus};
use p4k_plan::PipelineName;
use tokio::io::Interest;
use tokio::sync::{Semaphore, SemaphorePermit, mpsc};

use super::{Refusal, invalid, receive, status, unavailable, unix_time};
use crate::engine::{Engine, Handle};

const BACKLOG: usize = 256;
const MAX_TAPS: usize = 256;

/// Each tap can hold megabytes of the kernel's memory, and slows its port.
static TAPS: Semaphore = Semaphore::const_new(MAX_TAPS);

struct Listener {
    port: PortStatus,
    tap: Tap,
    /// It listens inside the pod, so what goes out there comes from the port.
    is_at_far_end: bool,
    _room: SemaphorePermit<'static>,
}

pub async fn stream(
    engine: &Handle,
    name: PipelineName,
    ports: Vec<String>,
    snap_bytes: u32,
) -> Result<BoxStream<'static, Captured>, Refusal> {
    let listeners = engine.call(move |engine| open(engine, &name, &ports)).await??;
    let (sender, frames) = mpsc::channel(BACKLOG);
    let announcements = Vec::from_iter(listeners.iter().map(Listener::announce));
    for listener in listeners {
        let sender = sender.clone();
        tokio::spawn(async move {
            tokio::select! {
                () = sender.closed() => {}
                outcome = listener.copy(snap_bytes as usize, &sender) => tracing::debug!(?outcome, "a capture has ended"),
            }
        });
    }
    Ok(futures::stream::iter(announcements).chain(receive(frames)).boxed())
}

fn open(engine: &mut Engine, name: &PipelineName, wanted: &[String]) -> Result<Vec<Listener>, Refusal> {
    let running = engine.running(name).ok_or_else(|| Refusal::NotHere(name.clone()))?;
    let mut ports = status::ports(running, &engine.pods_for(name));
    ports.retain(|port| wanted.is_empty() || wanted.iter().any(|word| port.answers_to(word)));
    if let Some(link) = ports.iter().find(|port| !wanted.is_empty() && port.link.is_some()) {
        return Err(invalid(format_args!(
            "port {} is a link, which has no interface to listen on",
            link.name
        )));
    }
    let mut listeners = Vec::new();
    for port in ports.into_iter().filter(|port| port.mode.is_up()) {
        let Some(interface) = &port.interface else { continue };
        let room = TAPS
            .try_acquire()
            .map_err(|_| unavailable(format_args!("a node captures on at most {MAX_TAPS} ports at once")))?;
        let (tap, is_at_far_end) = engine.datapath_mut().tap(interface)?;
        listeners.push(Listener { port, tap, is_at_far_end, _room: room });
    }
    tracing::info!(pipeline = %name, ports = listeners.len(), "started a capture");
    Ok(listeners)
}

impl Listener {
    fn announce(&self) -> Captured {
        let is_blind = self.port.mode == Mode::Xdp && !self.is_at_far_end;
        let blind_spot =
            is_blind.then(|| "it runs in XDP, so only the frames that it passes on are seen".into());
        Captured::Listening { port: self.port.clone(), blind_spot }
    }

    async fn copy(&self, snap_bytes: usize, frames: &mpsc::Sender<Captured>) -> anyhow::Result<()> {
        let readiness = super::feeds::readiness(&self.tap)?;
        loop {
            while let Some((frame, is_outgoing)) = self.tap.receive_directed(Duration::ZERO)? {
                let (port, length, is_from_port) =
                    (self.port.id, frame.len() as u32, is_outgoing == self.is_at_far_end);
                let hex = hex::encode(&frame[..frame.len().min(snap_bytes)]);
                frames.send(Captured::Frame { port, time: unix_time(), is_from_port, length, hex }).await?;
            }
            readiness.ready(Interest::READABLE | Interest::ERROR).await?.clear_ready();
        }
    }
}
