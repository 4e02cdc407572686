//! Broadcasts a pipeline's digests, idle entries and frames for the CPU port.
//!
//! The kernel's queues allow one reader each, but several controllers and `p4k` commands may subscribe. So the
//! first subscriber starts a task that reads the queue for all, and the task ends when the last one leaves.

use std::collections::{BTreeMap, HashMap};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::Context;
use futures::FutureExt;
use futures::future::BoxFuture;
use p4k_artifact::state::Match;
use p4k_artifact::{Artifact, TableId};
use p4k_datapath::state::{DigestMessage, DigestReader, InstalledEntry};
use p4k_plan::PipelineName;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::broadcast::{self, Receiver, Sender};
use tokio::time::{sleep, timeout};

use crate::engine::{Engine, Handle};

/// How far a subscriber may fall behind before it misses messages.
const BACKLOG: usize = 512;
/// How often to look for idle entries, and to reopen the digest queue in case the program has been swapped.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// The UID tells a pipeline from an earlier one of the same name.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct PipelineInstance {
    pub name: PipelineName,
    pub uid: String,
}

/// Reads a pipeline's messages from the kernel, and sends them on.
type Reader<T> = fn(Handle, PipelineInstance, Sender<T>) -> BoxFuture<'static, anyhow::Result<()>>;

/// Each has the artifact whose ids it uses, since the program may be swapped before it is decoded.
#[derive(Clone, Debug)]
pub enum Notification {
    Digests(Arc<Artifact>, Arc<[DigestMessage]>),
    Idle(Arc<Artifact>, TableId, Arc<[InstalledEntry]>),
    /// All that was waiting has been sent.
    CaughtUp,
}

#[derive(Clone)]
pub struct Feeds {
    pub notifications: Feed<Notification>,
    /// The frames that are sent to the CPU port.
    pub frames: Feed<Vec<u8>>,
}

#[derive(Clone)]
pub struct Feed<T> {
    engine: Handle,
    reader: Reader<T>,
    running: Arc<Mutex<BTreeMap<PipelineInstance, Sender<T>>>>,
}

impl Feeds {
    pub fn new(engine: Handle) -> Self {
        Self {
            notifications: Feed {
                engine: engine.clone(),
                running: Arc::default(),
                reader: |engine, pipeline, sender| read_notifications(engine, pipeline, sender).boxed(),
            },
            frames: Feed {
                engine,
                running: Arc::default(),
                reader: |engine, pipeline, sender| read_frames(engine, pipeline, sender).boxed(),
            },
        }
    }
}

impl<T: Clone + Send + 'static> Feed<T> {
    /// The receiver closes when the pipeline goes.
    pub fn subscribe(&self, pipeline: &PipelineInstance) -> Receiver<T> {
        let mut running = self.running.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(sender) = running.get(pipeline) {
            return sender.subscribe();
        }

        let (sender, receiver) = broadcast::channel(BACKLOG);
        running.insert(pipeline.clone(), sender.clone());
        tokio::spawn(self.clone().run(pipeline.clone(), sender));
        receiver
    }

    /// The entry in `running` is removed only after the reader has ended, so there are never two.
    async fn run(self, pipeline: PipelineInstance, sender: Sender<T>) {
        loop {
            let has_ended = tokio::select! {
                () = sender.closed() => false,
                outcome = (self.reader)(self.engine.clone(), pipeline.clone(), sender.clone()) => {
                    if let Err(error) = outcome {
                        tracing::warn!(pipeline = %pipeline.name, "cannot listen: {error:#}");
                    }
                    true
                }
            };

            // Someone may have subscribed since the last subscriber left. The reader then starts again.
            let mut running = self.running.lock().unwrap_or_else(PoisonError::into_inner);
            if has_ended || sender.receiver_count() == 0 {
                running.remove(&pipeline);
                return;
            }
        }
    }
}

/// Lets a task wait until a descriptor is readable.
pub fn readiness(of: &impl AsFd) -> std::io::Result<AsyncFd<OwnedFd>> {
    let copy = of.as_fd().try_clone_to_owned()?;
    // SAFETY: the result owns the descriptor, so it stays open for as long as it is registered.
    Ok(unsafe { AsyncFd::register_with_interest(copy, Interest::READABLE | Interest::ERROR) }?)
}

async fn read_frames(
    engine: Handle,
    pipeline: PipelineInstance,
    sender: Sender<Vec<u8>>,
) -> anyhow::Result<()> {
    let name = pipeline.name;
    let punts = engine.call(move |engine| engine.datapath().punts(&name)).await??;
    // SAFETY: `Punts` owns its one descriptor for as long as it lives.
    let mut punts = unsafe { AsyncFd::register_with_interest(punts, Interest::READABLE) }
        .map_err(std::io::Error::from)?;

    loop {
        punts.readable_mut().await?.clear_ready();
        for punt in punts.get_mut().poll(Duration::ZERO)? {
            sender.send(punt.frame).ok();
            tokio::task::coop::consume_budget().await;
        }
    }
}

async fn read_notifications(
    engine: Handle,
    pipeline: PipelineInstance,
    sender: Sender<Notification>,
) -> anyhow::Result<()> {
    // For each idle entry, how many whole timeouts it had been idle for. It is reported again at each further one.
    let mut reported = HashMap::new();

    loop {
        let pipeline = pipeline.clone();
        let Some(poll) = engine.call(move |engine| poll_pipeline(engine, &pipeline)).await?? else {
            return Ok(());
        };
        let PipelinePoll { artifact, mut digests, idle } = poll;

        let reported_before = std::mem::take(&mut reported);
        for (table, mut entries) in idle {
            entries.retain(|installed| {
                let entry = &installed.entry;
                let key: (TableId, Vec<Match>, u32) = (table, entry.key.clone(), entry.priority);
                let timeouts =
                    installed.idle.unwrap_or_default().as_nanos() / u128::from(entry.idle_timeout_ns.max(1));

                let is_new = reported_before.get(&key) != Some(&timeouts);
                reported.insert(key, timeouts);
                is_new
            });
            if !entries.is_empty() {
                sender.send(Notification::Idle(artifact.clone(), table, entries.into())).ok();
            }
        }

        if let Some(digests) = &mut digests {
            timeout(POLL_INTERVAL, relay_digests(digests, &artifact, &sender)).await.unwrap_or(Ok(()))?;
        } else {
            sender.send(Notification::CaughtUp).ok();
            sleep(POLL_INTERVAL).await;
        }
    }
}

struct PipelinePoll {
    artifact: Arc<Artifact>,
    digests: Option<DigestReader>,
    idle: Vec<(TableId, Vec<InstalledEntry>)>,
}

/// Absent if the pipeline no longer runs.
fn poll_pipeline(engine: &Engine, pipeline: &PipelineInstance) -> anyhow::Result<Option<PipelinePoll>> {
    let name = &pipeline.name;
    if engine.running(name).is_none_or(|running| running.uid != pipeline.uid) {
        return Ok(None);
    }

    let artifact = engine.datapath().artifact(name).context("no program runs")?;
    let state = engine.datapath().state(name).context("no program runs")?;

    let tables = (0..artifact.interface.tables.len() as u32).map(TableId);
    let idle = tables.map(|id| Ok((id, state.idle_entries(id)?))).collect::<anyhow::Result<_>>()?;

    Ok(Some(PipelinePoll { artifact: artifact.clone(), digests: state.digests()?, idle }))
}

/// Returns only on an error.
async fn relay_digests(
    reader: &mut DigestReader,
    artifact: &Arc<Artifact>,
    sender: &Sender<Notification>,
) -> anyhow::Result<()> {
    let readiness = readiness(reader)?;
    let mut has_caught_up = false;

    loop {
        let messages = reader.poll(Duration::ZERO)?;
        let is_empty = messages.is_empty();
        if !is_empty {
            sender.send(Notification::Digests(artifact.clone(), messages.into())).ok();
        }
        if !std::mem::replace(&mut has_caught_up, true) {
            sender.send(Notification::CaughtUp).ok();
        }

        if is_empty {
            readiness.readable().await?.clear_ready();
        }
        tokio::task::yield_now().await;
    }
}
