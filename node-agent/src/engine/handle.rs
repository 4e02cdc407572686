//! Runs an engine on a thread of its own, and lets other threads and tasks reach it.

use std::os::fd::AsFd;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{io, thread};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use p4k_datapath::net::Monitor;
use tokio::sync::{oneshot, watch};

use super::{Engine, EngineStatus, PassMetrics};

const PERIODIC_TASK_INTERVAL: Duration = Duration::from_secs(1);
/// A stream of requests holds off a pass for no longer than this.
const LONGEST_BATCH: Duration = Duration::from_millis(100);

type Work = Box<dyn FnOnce(&mut Engine) + Send>;

enum Request {
    Now(Work),
    AfterPass(Work),
    Stop(oneshot::Sender<Engine>),
}

/// Sends work to the engine's thread, where it runs in order. All waiting work runs before the next pass, so a
/// burst of changes costs one pass.
#[derive(Clone, Debug)]
pub struct Handle {
    requests: mpsc::Sender<Request>,
    status: watch::Receiver<Option<EngineStatus>>,
    metrics: PassMetrics,
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the engine has stopped")]
pub struct Stopped;

impl Handle {
    /// Starts the engine's thread, and another that asks for a pass whenever an interface or a route changes.
    pub fn spawn(engine: Engine) -> io::Result<Self> {
        let monitor = Monitor::open().map_err(io::Error::other)?;
        let (requests, received) = mpsc::channel();
        let handle = Self { requests, status: engine.status.subscribe(), metrics: engine.metrics.clone() };

        thread::Builder::new().name("engine".into()).spawn(move || serve(engine, &received))?;

        let watcher = handle.clone();
        thread::Builder::new().name("netlink".into()).spawn(move || watcher.watch_interfaces(&monitor))?;

        Ok(handle)
    }

    /// Queues `work` without waiting for it.
    pub fn send(&self, work: impl FnOnce(&mut Engine) + Send + 'static) {
        self.requests.send(Request::Now(Box::new(work))).ok();
    }

    /// Runs `work` on the engine's thread, and returns its result.
    pub async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Result<T, Stopped> {
        self.request(Request::Now, work).await
    }

    /// Like [`Self::call`], but after any pass that earlier work has asked for.
    pub async fn call_after_pass<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Result<T, Stopped> {
        self.request(Request::AfterPass, work).await
    }

    /// Absent until the first pass. It closes if the engine's thread dies.
    pub fn status(&self) -> watch::Receiver<Option<EngineStatus>> {
        self.status.clone()
    }

    pub(crate) fn pass_metrics(&self) -> &PassMetrics {
        &self.metrics
    }

    /// Ends the thread, between two passes. The datapath stays as it is.
    pub async fn stop(&self) -> Result<Engine, Stopped> {
        let (sender, engine) = oneshot::channel();
        self.requests.send(Request::Stop(sender)).ok();
        engine.await.map_err(|_| Stopped)
    }

    async fn request<T: Send + 'static>(
        &self,
        kind: fn(Work) -> Request,
        work: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Result<T, Stopped> {
        let (sender, reply) = oneshot::channel();
        let work_and_reply = move |engine: &mut Engine| {
            sender.send(work(engine)).ok();
        };

        self.requests.send(kind(Box::new(work_and_reply))).ok();
        reply.await.map_err(|_| Stopped)
    }

    fn watch_interfaces(&self, monitor: &Monitor) {
        loop {
            poll(&mut [PollFd::new(monitor.as_fd(), PollFlags::POLLIN)], PollTimeout::NONE).ok();
            if monitor.changed() && self.requests.send(Request::Now(Box::new(Engine::request_pass))).is_err()
            {
                return;
            }
        }
    }
}

/// The engine's thread.
fn serve(mut engine: Engine, requests: &mpsc::Receiver<Request>) {
    let mut next_periodic_tasks = Instant::now();

    loop {
        let deadline = engine.next_pass.min(next_periodic_tasks);
        let mut next = match requests.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
            Ok(request) => Some(request),
            Err(RecvTimeoutError::Timeout) => None,
            Err(RecvTimeoutError::Disconnected) => return,
        };

        let batch_ends = Instant::now() + LONGEST_BATCH;
        let mut after_pass = Vec::new();
        while let Some(request) = next.take().or_else(|| try_receive_before(batch_ends, requests)) {
            match request {
                Request::Now(work) => work(&mut engine),
                Request::AfterPass(work) => after_pass.push(work),
                Request::Stop(reply) => {
                    engine.run_periodic_tasks();
                    reply.send(engine).ok();
                    return;
                }
            }
        }

        if engine.next_pass <= Instant::now() {
            engine.reconcile();
        }
        for work in after_pass {
            work(&mut engine);
        }

        if next_periodic_tasks <= Instant::now() {
            engine.run_periodic_tasks();
            next_periodic_tasks = Instant::now() + PERIODIC_TASK_INTERVAL;
        }
    }
}

fn try_receive_before(deadline: Instant, requests: &mpsc::Receiver<Request>) -> Option<Request> {
    if Instant::now() < deadline { requests.try_recv().ok() } else { None }
}
