//! Runs an engine on a thread of its own, and lets other threads and tasks reach it.

use std::os::fd::AsFd;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{io, thread};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use p4k_datapath::net::Monitor;
use tokio::sync::{oneshot, watch};

use super::{Engine, Status};
use crate::metrics::Passes;

const CHORES_EVERY: Duration = Duration::from_secs(1);
/// A stream of requests holds off a pass for no longer than this.
const LONGEST_BATCH: Duration = Duration::from_millis(100);

type Work = Box<dyn FnOnce(&mut Engine) + Send>;

enum Request {
    Now(Work),
    AfterPass(Work),
    Stop(oneshot::Sender<Engine>),
}

/// Requests run one at a time, in order. All that are waiting run before the next pass, which serves them all.
#[derive(Clone, Debug)]
pub struct Handle {
    requests: mpsc::Sender<Request>,
    status: watch::Receiver<Option<Status>>,
    passes: Passes,
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the engine has stopped")]
pub struct Stopped;

impl Handle {
    /// Starts the engine, and has it follow the interfaces.
    pub fn spawn(engine: Engine) -> io::Result<Self> {
        let monitor = Monitor::open().map_err(io::Error::other)?;
        let (requests, received) = mpsc::channel();
        let handle = Self { requests, status: engine.status.subscribe(), passes: engine.passes.clone() };
        thread::Builder::new().name("engine".into()).spawn(move || serve(engine, &received))?;
        let follower = handle.clone();
        thread::Builder::new().name("netlink".into()).spawn(move || follower.follow(&monitor))?;
        Ok(handle)
    }

    /// Queues `work` without waiting for it.
    pub fn send(&self, work: impl FnOnce(&mut Engine) + Send + 'static) {
        self.requests.send(Request::Now(Box::new(work))).ok();
    }

    pub async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Result<T, Stopped> {
        self.request(Request::Now, work).await
    }

    /// Like `call`, once the kernel reflects all that was sent before.
    pub async fn settled<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Result<T, Stopped> {
        self.request(Request::AfterPass, work).await
    }

    /// Absent until the first pass. It closes if the engine's thread dies.
    pub fn status(&self) -> watch::Receiver<Option<Status>> {
        self.status.clone()
    }

    pub(crate) fn passes(&self) -> &Passes {
        &self.passes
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
        self.requests.send(kind(Box::new(move |engine| drop(sender.send(work(engine)))))).ok();
        reply.await.map_err(|_| Stopped)
    }

    fn follow(&self, monitor: &Monitor) {
        loop {
            poll(&mut [PollFd::new(monitor.as_fd(), PollFlags::POLLIN)], PollTimeout::NONE).ok();
            if monitor.changed() && self.requests.send(Request::Now(Box::new(Engine::touch))).is_err() {
                return;
            }
        }
    }
}

fn serve(mut engine: Engine, requests: &mpsc::Receiver<Request>) {
    let mut next_chores = Instant::now();
    loop {
        let first = match requests
            .recv_timeout(engine.next_pass.min(next_chores).saturating_duration_since(Instant::now()))
        {
            Err(RecvTimeoutError::Disconnected) => return,
            first => first.ok(),
        };
        let (mut after_pass, batch_ends) = (Vec::new(), Instant::now() + LONGEST_BATCH);
        let others =
            std::iter::from_fn(|| (Instant::now() < batch_ends).then(|| requests.try_recv().ok()).flatten());
        for request in first.into_iter().chain(others) {
            match request {
                Request::Now(work) => work(&mut engine),
                Request::AfterPass(work) => after_pass.push(work),
                Request::Stop(reply) => {
                    engine.do_chores();
                    return drop(reply.send(engine));
                }
            }
        }
        if engine.next_pass <= Instant::now() {
            engine.reconcile();
        }
        after_pass.into_iter().for_each(|work| work(&mut engine));
        if next_chores <= Instant::now() {
            engine.do_chores();
            next_chores = Instant::now() + CHORES_EVERY;
        }
    }
}
