//! Copies the frames that cross a pipeline's ports.

use std::time::Duration;

use futures::StreamExt;
use futures::stream::BoxStream;
use p4k_datapath::sandbox::Tap;
use p4k_inspect::{Captured, Mode, PortStatus};
use p4k_plan::PipelineName;
use tokio::io::Interest;
use tokio::sync::{Semaphore, SemaphorePermit, mpsc};

use super::error::{ApiError, invalid, unavailable};
use super::{feeds, status, unix_time};
use crate::engine::{Engine, Handle};

const BACKLOG: usize = 256;
const MAX_TAPS: usize = 256;

/// Each tap can hold megabytes of the kernel's memory, and slows its port.
static TAPS: Semaphore = Semaphore::const_new(MAX_TAPS);

struct PortCapture {
    port: PortStatus,
    tap: Tap,
    /// The tap is on the pod's end of the veth, where an outgoing frame is one that comes from the port.
    is_inside_pod: bool,
    _permit: SemaphorePermit<'static>,
}

/// Yields a header for each port, and then the frames. With no `ports`, all are captured.
pub async fn stream(
    engine: &Handle,
    name: PipelineName,
    ports: Vec<String>,
    snap_bytes: u32,
) -> Result<BoxStream<'static, Captured>, ApiError> {
    let captures = engine.call(move |engine| open(engine, &name, &ports)).await??;
    let (sender, mut receiver) = mpsc::channel(BACKLOG);
    let headers = Vec::from_iter(captures.iter().map(PortCapture::header));

    for capture in captures {
        let sender = sender.clone();
        tokio::spawn(async move {
            tokio::select! {
                () = sender.closed() => {}
                outcome = capture.copy(snap_bytes as usize, &sender) => {
                    tracing::debug!(?outcome, "a capture has ended");
                }
            }
        });
    }

    let frames = futures::stream::poll_fn(move |context| receiver.poll_recv(context));
    Ok(futures::stream::iter(headers).chain(frames).boxed())
}

fn open(engine: &mut Engine, name: &PipelineName, wanted: &[String]) -> Result<Vec<PortCapture>, ApiError> {
    let running = engine.running(name).ok_or_else(|| ApiError::NotRunning(name.clone()))?;
    let mut ports = status::ports(running, &engine.pods_for(name));
    ports.retain(|port| wanted.is_empty() || wanted.iter().any(|word| port.answers_to(word)));

    if let Some(link) = ports.iter().find(|port| !wanted.is_empty() && port.link.is_some()) {
        return Err(invalid(format_args!(
            "port {} is a link, which has no interface to listen on",
            link.name
        )));
    }

    let mut captures = Vec::new();
    for port in ports.into_iter().filter(|port| port.mode.is_up()) {
        let Some(interface) = &port.interface else { continue };

        let permit = TAPS
            .try_acquire()
            .map_err(|_| unavailable(format_args!("a node captures on at most {MAX_TAPS} ports at once")))?;
        let (tap, is_inside_pod) = engine.datapath_mut().tap(interface)?;
        captures.push(PortCapture { port, tap, is_inside_pod, _permit: permit });
    }

    tracing::info!(pipeline = %name, ports = captures.len(), "started a capture");
    Ok(captures)
}

impl PortCapture {
    fn header(&self) -> Captured {
        let is_blind = self.port.mode == Mode::Xdp && !self.is_inside_pod;
        let blind_spot =
            is_blind.then(|| "it runs in XDP, so only the frames that it passes on are seen".into());

        Captured::Listening { port: self.port.clone(), blind_spot }
    }

    async fn copy(&self, snap_bytes: usize, frames: &mpsc::Sender<Captured>) -> anyhow::Result<()> {
        let readiness = feeds::readiness(&self.tap)?;

        loop {
            while let Some((frame, is_outgoing)) = self.tap.receive_directed(Duration::ZERO)? {
                let captured = Captured::Frame {
                    port: self.port.id,
                    time: unix_time(),
                    is_from_port: is_outgoing == self.is_inside_pod,
                    length: frame.len() as u32,
                    hex: hex::encode(&frame[..frame.len().min(snap_bytes)]),
                };
                frames.send(captured).await?;
            }
            readiness.ready(Interest::READABLE | Interest::ERROR).await?.clear_ready();
        }
    }
}
