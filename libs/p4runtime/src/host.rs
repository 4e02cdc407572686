//! What the server needs of the process that runs the pipelines.

use std::sync::Arc;

use futures::future::BoxFuture;
use futures::stream::BoxStream;
use hyper::HeaderMap;
use p4k_artifact::state::PipelineState;
use p4k_artifact::{PortId, TableId};
use p4k_datapath::state::{DigestMessage, EntryChange, InstalledEntry, State};
use tokio::sync::oneshot;

use crate::{Result, Status, Store};

/// One connection's view of the devices.
pub trait Host: Send + Sync {
    /// Rejects an unknown client before its request's body is read.
    fn authenticate<'a>(&'a self, _headers: &'a HeaderMap) -> BoxFuture<'a, Result<()>> {
        Box::pin(async { Ok(()) })
    }

    /// Returns the device, if it exists and the client that sent `headers` is authorized to use it.
    fn admit<'a>(&'a self, headers: &'a HeaderMap, device_id: u64) -> BoxFuture<'a, Result<Arc<dyn Device>>>;
}

pub type Work = Box<dyn FnOnce(&mut dyn Pipeline) + Send>;

/// A P4Runtime device: one pipeline on one node.
pub trait Device: Send + Sync {
    /// Distinguishes this device from earlier ones that had the same id.
    fn incarnation(&self) -> &str {
        ""
    }

    /// Runs `work` with exclusive access to the pipeline, or drops it if the device is gone.
    fn enter(&self, work: Work);

    /// The device's events from now on. The stream ends when the device is removed.
    fn events(&self) -> BoxStream<'static, Event>;

    /// Sends a frame into the pipeline from the CPU port.
    fn inject(&self, frame: Vec<u8>) -> BoxFuture<'_, Result<()>>;
}

/// A running pipeline, as [`Device::enter`] lends it.
pub trait Pipeline {
    /// The maps that hold its tables and externs.
    fn kernel(&self) -> Result<&State>;

    /// What the resources ask for.
    fn declared(&self) -> &PipelineState;

    /// What controllers have written, fitted to the program that runs.
    fn store(&self) -> &Store;

    /// Puts `store` into effect, or changes nothing and says why.
    fn commit(&mut self, store: Store) -> Result<()>;

    /// Like [`Self::commit`], for a store that differs only by `changes`, of which each table has at most one. It
    /// should take no longer for a large table than for a small one.
    fn commit_entries(&mut self, store: Store, _changes: &[(TableId, EntryChange)]) -> Result<()> {
        self.commit(store)
    }

    /// Whether it has a port with this number, be that up or down.
    fn has_port(&self, _port: PortId) -> bool {
        true
    }
}

/// What a device reports to the open streams.
#[derive(Clone, Debug)]
pub enum Event {
    /// A frame that was sent to the CPU port.
    Frame(Vec<u8>),
    Digests(Arc<[DigestMessage]>),
    /// Entries that have not been hit for their idle timeout.
    Idle(TableId, Arc<[InstalledEntry]>),
    /// The store or the program has changed. Later events use the ids of the new program.
    Changed(Store),
}

impl dyn Device {
    /// Runs `work` through [`Device::enter`], and waits for its result.
    pub(crate) async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut dyn Pipeline) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (sender, reply) = oneshot::channel();
        self.enter(Box::new(move |pipeline| drop(sender.send(work(pipeline)))));
        reply.await.map_err(|_| Status::not_found("the device has gone"))?
    }
}

pub fn kernel_failure(error: p4k_datapath::Error) -> Status {
    Status::internal(error.to_string())
}
