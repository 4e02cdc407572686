//! Offers the engine's pipelines to the P4Runtime server.

use std::sync::Arc;

use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream};
use hyper::HeaderMap;
use p4k_p4runtime::{Event, Host, Pipeline, Status, Store};
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::watch;

use super::authority::{Caller, Right, Verb};
use super::feeds::Notice;
use super::{Api, Refusal};
use crate::engine::Device;

pub struct Gate {
    pub api: Api,
    pub caller: Arc<Caller>,
}

struct Admitted {
    api: Api,
    device: Device,
}

struct Listener {
    store: watch::Receiver<Store>,
    notices: Receiver<Notice>,
    frames: Receiver<Vec<u8>>,
}

impl Host for Gate {
    fn authenticate<'a>(&'a self, headers: &'a HeaderMap) -> BoxFuture<'a, Result<(), Status>> {
        Box::pin(async { Ok(self.caller.authenticate(headers).await?) })
    }

    fn admit<'a>(
        &'a self,
        headers: &'a HeaderMap,
        id: u64,
    ) -> BoxFuture<'a, Result<Arc<dyn p4k_p4runtime::Device>, Status>> {
        Box::pin(async move {
            let device = self
                .api
                .engine
                .call(move |engine| engine.devices().find(|device| device.id == id))
                .await
                .map_err(Refusal::from)?;
            let device = device.ok_or_else(|| {
                Status::not_found(format!("no pipeline on this node has the device id {id}"))
            })?;
            self.caller.authorise(headers, &Right::on(Verb::Update, &device.name)).await?;
            Ok(Arc::new(Admitted { api: self.api.clone(), device }) as _)
        })
    }
}

impl p4k_p4runtime::Device for Admitted {
    fn incarnation(&self) -> &str {
        &self.device.uid
    }

    fn enter(&self, work: Box<dyn FnOnce(&mut dyn Pipeline) + Send>) {
        let device = self.device.clone();
        self.api.engine.send(move |engine| engine.drive(&device, work));
    }

    fn events(&self) -> BoxStream<'static, Event> {
        let (feeds, source) = (&self.api.feeds, (self.device.name.clone(), self.device.uid.clone()));
        let listener = Listener {
            store: self.device.store.clone(),
            notices: feeds.notices.listen(&source),
            frames: feeds.frames.listen(&source),
        };
        stream::unfold(listener, |mut listener| async { Some((listener.next().await?, listener)) }).boxed()
    }

    fn inject(&self, frame: Vec<u8>) -> BoxFuture<'_, Result<(), Status>> {
        let device = self.device.clone();
        let sent = self.api.engine.call(move |engine| engine.inject(&device, &frame));
        Box::pin(async { Ok(sent.await.map_err(Refusal::from)?.map_err(Refusal::from)?) })
    }
}

impl Listener {
    /// What a slow controller has missed is lost to it.
    async fn next(&mut self) -> Option<Event> {
        loop {
            let (notices, frames) = (&mut self.notices, &mut self.frames);
            let said = async {
                tokio::select! {
                    frame = frames.recv() => frame.map(|frame| Some(Event::Frame(frame))),
                    notice = notices.recv() => notice.map(|notice| match notice {
                        Notice::Digests(_, messages) => Some(Event::Digests(messages)),
                        Notice::Idle(_, table, entries) => Some(Event::Idle(table, entries)),
                        Notice::CaughtUp => None,
                    }),
                }
            };
            let event = tokio::select! {
                // A digest must not overtake the write that asked for it.
                biased;
                changed = self.store.changed() => return changed.ok().map(|()| Event::Changed(self.store.borrow_and_update().clone())),
                event = said => event,
            };
            match event {
                Ok(Some(event)) => return Some(event),
                Err(RecvError::Closed) => return None,
                Ok(None) | Err(RecvError::Lagged(_)) => {}
            }
        }
    }
}

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Self {
        let message = refusal.to_string();
        match refusal {
            Refusal::Invalid(_) => Self::invalid_argument(message),
            Refusal::Unauthenticated(_) => Self::unauthenticated(message),
            Refusal::Forbidden(_) => Self::permission_denied(message),
            Refusal::NotHere(_) => Self::not_found(message),
            Refusal::Unavailable(_) => Self::unavailable(message),
        }
    }
}
