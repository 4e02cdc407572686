//! Has the kernel verify a program on another thread, which for a large one takes seconds.
//!
//! Nothing is pinned or installed until the result is taken, so a load that is given up leaves nothing behind.

use std::sync::{Arc, mpsc};
use std::thread;

use libbpf_rs::OpenObject;

use super::version::Draft;
use crate::error::{Doing, Error, Result};
use crate::kernel::loader::{self, Loaded};

/// The verifier may take a gigabyte for a large program, so further loads wait their turn.
const MAX_THREADS: usize = 4;

/// Called from a loading thread when it has ended.
pub type OnLoaded = Arc<dyn Fn() + Send + Sync>;

/// Counts the loading threads, including those whose results nobody waits for any more.
#[derive(Debug, Default)]
pub struct Threads(Arc<()>);

pub struct Preload {
    pub draft: Draft,
    receiver: mpsc::Receiver<Result<Loaded>>,
    outcome: Option<Result<Loaded>>,
}

impl Threads {
    pub fn has_room(&self) -> bool {
        Arc::strong_count(&self.0) <= MAX_THREADS
    }
}

impl Preload {
    pub fn start(draft: Draft, open: OpenObject, threads: &Threads, on_loaded: OnLoaded) -> Result<Self> {
        let (sender, receiver) = mpsc::channel();
        let ticket = threads.0.clone();

        let load = move || {
            sender.send(loader::load(open)).ok();
            drop(ticket);
            on_loaded();
        };
        thread::Builder::new().name("verifier".into()).spawn(load).doing("start a thread")?;

        Ok(Self { draft, receiver, outcome: None })
    }

    pub fn is_done(&mut self) -> bool {
        match self.receiver.try_recv() {
            Ok(outcome) => self.outcome = Some(outcome),
            Err(mpsc::TryRecvError::Empty) => return self.outcome.is_some(),
            Err(mpsc::TryRecvError::Disconnected) => {}
        }
        true
    }

    /// Waits for the verifier, if it has not ended.
    pub fn finish(self) -> (Draft, Result<Loaded>) {
        let outcome = self.outcome.or_else(|| self.receiver.recv().ok());
        let died = || Err(Error::Unsupported("the thread that loads the program has died".into()));

        (self.draft, outcome.unwrap_or_else(died))
    }
}

impl std::fmt::Debug for Preload {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Preload").field("record", &self.draft.record).finish_non_exhaustive()
    }
}
