//! What the server needs of the process that runs the pipelines.

use std::sync::Arc;

use futures::future::BoxFuture;
use futures::stream::BoxStream;
use hyper::HeaderMap;
use p4k_artifact::TableId;
use p4k_artifact::state::PipelineState;
use p4k_datapath::state::{DigestMessage, InstalledEntry, State};
use tokio::sync::oneshot;

use crate::{Result, Status, Store};

/// One connection's view of the devices.
pub trait Host: Send + Sync {
    /// Turns away a sender who is not known at all, before a request is read.
    fn authenticate<'a>(&'a self, _headers: &'a HeaderMap) -> BoxFuture<'a, Result<()>> {
        Box::pin(async { Ok(()) })
    }

    /// The device, if it exists and the sender of `headers` may drive it.
    fn admit<'a>(&'a self, headers: &'a HeaderMap, device_id: u64) -> BoxFuture<'a, Result<Arc<dyn Device>>>;
}

pub type Work = Box<dyn FnOnce(&mut dyn Pipeline) + Send>;

pub trait Device: Send + Sync {
    /// Tells it from the earlier devices that had its id.
    fn incarnation(&self) -> &str {
        ""
    }

    /// Runs `work` where nothing else changes the pipeline, or drops it if the device has gone.
    fn enter(&self, work: Work);

    /// What the data plane says from now on. It ends when the device goes.
    fn events(&self) -> BoxStream<'static, Event>;

    /// Has a frame enter the pipeline from the CPU port.
    fn inject(&self, frame: Vec<u8>) -> BoxFuture<'_, Result<()>>;
}

pub trait Pipeline {
    fn kernel(&self) -> Result<&State>;

    /// What the resources ask for.
    fn declared(&self) -> &PipelineState;

    /// What controllers have written, fitted to the program that runs.
    fn store(&self) -> &Store;

    /// Puts `store` into effect, or changes nothing and says why.
    fn commit(&mut self, store: Store) -> Result<()>;
}

#[derive(Clone, Debug)]
pub enum Event {
    /// A frame that was sent to the CPU port.
    Frame(Vec<u8>),
    Digests(Arc<[DigestMessage]>),
    Idle(TableId, Arc<[InstalledEntry]>),
    /// The store has changed, or the program, whose ids the events that follow use.
    Changed(Store),
}

impl dyn Device {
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
