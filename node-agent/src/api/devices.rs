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

use super::auth::{Caller, Permission, Verb};
use super::error::ApiError;
use super::feeds::{Feeds, Notification, PipelineInstance};
use crate::engine::{Device, Handle};

/// Finds devices for one caller, and checks that it may use them.
pub struct DeviceHost {
    pub engine: Handle,
    pub feeds: Feeds,
    pub caller: Arc<Caller>,
}

struct AuthorisedDevice {
    engine: Handle,
    feeds: Feeds,
    device: Device,
}

/// The sources of one controller's stream.
struct DeviceEvents {
    store: watch::Receiver<Store>,
    notifications: Receiver<Notification>,
    frames: Receiver<Vec<u8>>,
}

impl Host for DeviceHost {
    fn authenticate<'a>(&'a self, headers: &'a HeaderMap) -> BoxFuture<'a, Result<(), Status>> {
        Box::pin(async { Ok(self.caller.authenticate(headers).await?) })
    }

    fn admit<'a>(
        &'a self,
        headers: &'a HeaderMap,
        id: u64,
    ) -> BoxFuture<'a, Result<Arc<dyn p4k_p4runtime::Device>, Status>> {
        Box::pin(async move {
            let found = self.engine.call(move |engine| engine.devices().find(|device| device.id == id)).await;
            let Some(device) = found.map_err(ApiError::from)? else {
                return Err(Status::not_found(format!("no pipeline on this node has the device id {id}")));
            };

            self.caller.authorise(headers, &Permission::on(Verb::Update, &device.name)).await?;

            let device = AuthorisedDevice { engine: self.engine.clone(), feeds: self.feeds.clone(), device };
            Ok(Arc::new(device) as _)
        })
    }
}

impl p4k_p4runtime::Device for AuthorisedDevice {
    fn incarnation(&self) -> &str {
        &self.device.uid
    }

    fn enter(&self, work: Box<dyn FnOnce(&mut dyn Pipeline) + Send>) {
        let device = self.device.clone();
        self.engine.send(move |engine| engine.with_device(&device, work));
    }

    fn events(&self) -> BoxStream<'static, Event> {
        let pipeline = PipelineInstance { name: self.device.name.clone(), uid: self.device.uid.clone() };
        let events = DeviceEvents {
            store: self.device.store.clone(),
            notifications: self.feeds.notifications.subscribe(&pipeline),
            frames: self.feeds.frames.subscribe(&pipeline),
        };

        stream::unfold(events, |mut events| async { Some((events.next().await?, events)) }).boxed()
    }

    fn inject(&self, frame: Vec<u8>) -> BoxFuture<'_, Result<(), Status>> {
        let device = self.device.clone();
        let sent = self.engine.call(move |engine| engine.inject(&device, &frame));

        Box::pin(async { Ok(sent.await.map_err(ApiError::from)?.map_err(ApiError::from)?) })
    }
}

impl DeviceEvents {
    /// Absent once the device has gone. A controller that falls behind skips what it has missed.
    async fn next(&mut self) -> Option<Event> {
        loop {
            let from_data_plane = async {
                tokio::select! {
                    frame = self.frames.recv() => frame.map(|frame| Some(Event::Frame(frame))),
                    notification = self.notifications.recv() => notification.map(to_event),
                }
            };

            let event = tokio::select! {
                // A digest must not overtake the write that asked for it.
                biased;
                changed = self.store.changed() => {
                    changed.ok()?;
                    return Some(Event::Changed(self.store.borrow_and_update().clone()));
                }
                event = from_data_plane => event,
            };

            match event {
                Ok(Some(event)) => return Some(event),
                Err(RecvError::Closed) => return None,
                Ok(None) | Err(RecvError::Lagged(_)) => {}
            }
        }
    }
}

fn to_event(notification: Notification) -> Option<Event> {
    match notification {
        Notification::Digests(_, messages) => Some(Event::Digests(messages)),
        Notification::Idle(_, table, entries) => Some(Event::Idle(table, entries)),
        Notification::CaughtUp => None,
    }
}
