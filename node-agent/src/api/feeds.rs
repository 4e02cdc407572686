//! Reads what a pipeline says, for as long as anyone listens, and gives each listener a copy.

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

/// How far a listener may fall behind before it misses some.
const BACKLOG: usize = 512;
/// How often idle entries are sought, and a new program's messages taken up.
const PERIOD: Duration = Duration::from_millis(500);

/// A pipeline's name and UID.
pub type Source = (PipelineName, String);
type Pump<T> = fn(Handle, Source, Sender<T>) -> BoxFuture<'static, anyhow::Result<()>>;

/// The ids are those of the artifact.
#[derive(Clone, Debug)]
pub enum Notice {
    Digests(Arc<Artifact>, Arc<[DigestMessage]>),
    Idle(Arc<Artifact>, TableId, Arc<[InstalledEntry]>),
    /// All that was waiting has been sent.
    CaughtUp,
}

#[derive(Clone)]
pub struct Feeds {
    pub notices: Feed<Notice>,
    /// The frames that are sent to the CPU port.
    pub frames: Feed<Vec<u8>>,
}

#[derive(Clone)]
pub struct Feed<T> {
    engine: Handle,
    pump: Pump<T>,
    running: Arc<Mutex<BTreeMap<Source, Sender<T>>>>,
}

impl Feeds {
    pub fn new(engine: Handle) -> Self {
        Self {
            notices: Feed {
                engine: engine.clone(),
                running: Arc::default(),
                pump: |a, b, c| pump_notices(a, b, c).boxed(),
            },
            frames: Feed { engine, running: Arc::default(), pump: |a, b, c| pump_frames(a, b, c).boxed() },
        }
    }
}

impl<T: Clone + Send + 'static> Feed<T> {
    /// The receiver closes when the pipeline goes.
    pub fn listen(&self, source: &Source) -> Receiver<T> {
        let mut running = self.running.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(sender) = running.get(source) {
            return sender.subscribe();
        }
        let (sender, receiver) = broadcast::channel(BACKLOG);
        running.insert(source.clone(), sender.clone());
        tokio::spawn(self.clone().run(source.clone(), sender));
        receiver
    }

    /// The kernel has room for one reader, so a pump has ended before another can start.
    async fn run(self, source: Source, sender: Sender<T>) {
        loop {
            let has_ended = tokio::select! {
                () = sender.closed() => false,
                outcome = (self.pump)(self.engine.clone(), source.clone(), sender.clone()) => {
                    outcome.unwrap_or_else(|error| tracing::warn!(pipeline = %source.0, "cannot listen: {error:#}"));
                    true
                }
            };
            let mut running = self.running.lock().unwrap_or_else(PoisonError::into_inner);
            if has_ended || sender.receiver_count() == 0 {
                running.remove(&source);
                return;
            }
        }
    }
}

pub fn readiness(of: &impl AsFd) -> std::io::Result<AsyncFd<OwnedFd>> {
    let copy = of.as_fd().try_clone_to_owned()?;
    // SAFETY: the result owns the descriptor, which so stays open for as long as it is registered.
    Ok(unsafe { AsyncFd::register_with_interest(copy, Interest::READABLE | Interest::ERROR) }?)
}

fn is_running(engine: &Engine, (name, uid): &Source) -> bool {
    engine.running(name).is_some_and(|running| running.uid == uid)
}

async fn pump_frames(engine: Handle, source: Source, sender: Sender<Vec<u8>>) -> anyhow::Result<()> {
    let name = source.0.clone();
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

async fn pump_notices(engine: Handle, source: Source, sender: Sender<Notice>) -> anyhow::Result<()> {
    let mut spells = HashMap::new();
    loop {
        let source = source.clone();
        let Some(look) =
            engine.call(move |engine| is_running(engine, &source).then(|| look(engine, &source.0))).await?
        else {
            return Ok(());
        };
        let Look { artifact, mut reader, idle } = look?;
        let earlier = std::mem::take(&mut spells);
        for (table, mut entries) in idle {
            entries.retain(|it| {
                let key: (TableId, Vec<Match>, u32) = (table, it.entry.key.clone(), it.entry.priority);
                let timeouts =
                    it.idle.unwrap_or_default().as_nanos() / u128::from(it.entry.idle_timeout_ns.max(1));
                let is_news = earlier.get(&key) != Some(&timeouts);
                spells.insert(key, timeouts);
                is_news
            });
            if !entries.is_empty() {
                sender.send(Notice::Idle(artifact.clone(), table, entries.into())).ok();
            }
        }
        match &mut reader {
            Some(reader) => timeout(PERIOD, relay(reader, &artifact, &sender)).await.unwrap_or(Ok(()))?,
            None => drop((sender.send(Notice::CaughtUp), sleep(PERIOD).await)),
        }
    }
}

struct Look {
    artifact: Arc<Artifact>,
    reader: Option<DigestReader>,
    idle: Vec<(TableId, Vec<InstalledEntry>)>,
}

fn look(engine: &Engine, name: &PipelineName) -> anyhow::Result<Look> {
    let datapath = engine.datapath();
    let (artifact, state) = datapath.artifact(name).zip(datapath.state(name)).context("no program runs")?;
    let tables = (0..artifact.interface.tables.len() as u32).map(TableId);
    let idle = tables.map(|id| Ok((id, state.idle_entries(id)?))).collect::<anyhow::Result<_>>()?;
    Ok(Look { artifact: artifact.clone(), reader: state.digests()?, idle })
}

async fn relay(
    reader: &mut DigestReader,
    artifact: &Arc<Artifact>,
    sender: &Sender<Notice>,
) -> anyhow::Result<()> {
    let readiness = readiness(reader)?;
    let mut has_caught_up = false;
    loop {
        let messages = reader.poll(Duration::ZERO)?;
        let is_empty = messages.is_empty();
        if !is_empty {
            sender.send(Notice::Digests(artifact.clone(), messages.into())).ok();
        }
        if !std::mem::replace(&mut has_caught_up, true) {
            sender.send(Notice::CaughtUp).ok();
        }
        if is_empty {
            readiness.readable().await?.clear_ready();
        }
        tokio::task::yield_now().await;
    }
}
