//! `StreamChannel`: arbitration, packets in and out, digests and idle timeouts.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures::StreamExt;
use p4k_artifact::{DigestId, TableId};
use p4k_datapath::state::InstalledEntry;
use tokio::sync::mpsc;
use tokio::time::{Instant, interval_at, sleep_until};
use tonic::Streaming;

use super::arbiter::Registration;
use super::call::Call;
use super::digests::DigestBatcher;
use super::packets;
use crate::codec::{invalid, saturate};
use crate::pb::stream_error::Details;
use crate::pb::stream_message_request::Update as Request;
use crate::pb::stream_message_response::Update as Response;
use crate::read::encode_entry;
use crate::{Device, Event, Result, Status, Store, pb};

/// How often a stream's authorization is checked again.
const REAUTHORIZE_INTERVAL: Duration = Duration::from_secs(60);
const IDLE_ENTRIES_PER_MESSAGE: usize = 1000;

pub type ResponseSender = mpsc::Sender<Result<pb::StreamMessageResponse>>;

/// The state of one open stream.
struct Session<'a> {
    device: Arc<dyn Device>,
    registration: Registration,
    store: Store,
    digests: BTreeMap<DigestId, DigestBatcher>,
    responses: &'a ResponseSender,
}

/// Runs a stream until the client closes it, or until an error that ends it.
pub async fn serve(
    call: &Call,
    mut requests: Streaming<pb::StreamMessageRequest>,
    responses: &ResponseSender,
) -> Result<()> {
    let first = match requests.message().await?.map(|message| message.update) {
        None => return Ok(()),
        Some(Some(Request::Arbitration(first))) => first,
        Some(_) => return Err(Status::failed_precondition("a stream starts with an arbitration update")),
    };

    let device = call.admit(first.device_id).await?;
    let mut events = device.events();
    let store = device.call(|pipeline| Ok(pipeline.store().clone())).await?;

    let registration = call.arbiter.register(first.device_id, role(&first)?)?;
    registration.arbitrate(first.election_id)?;

    let mut session = Session { device, registration, store, digests: BTreeMap::new(), responses };
    let mut reauthorizations = interval_at(Instant::now() + REAUTHORIZE_INTERVAL, REAUTHORIZE_INTERVAL);
    loop {
        let due = session.digests.values().filter_map(DigestBatcher::due).min();
        tokio::select! {
            () = responses.closed() => return Ok(()),
            Ok(()) = session.registration.state.changed() => {
                let update = session.registration.state.borrow_and_update().update.clone();
                session.send(Response::Arbitration(update)).await;
            }
            request = requests.message() => match request? {
                Some(request) => session.handle_request(request).await?,
                None => return Ok(()),
            },
            event = events.next() => {
                let event = event.ok_or(Status::unavailable("the device has gone"))?;
                session.handle_event(event).await;
            }
            () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {
                session.flush_digests().await;
            }
            _ = reauthorizations.tick() => reauthorize(call, first.device_id).await?,
        }
    }
}

async fn reauthorize(call: &Call, device_id: u64) -> Result<()> {
    match call.admit(device_id).await {
        // An outage of the authorizer, such as the API server, must not disconnect controllers.
        Err(status) if status.code() != tonic::Code::Unavailable => Err(status),
        _ => Ok(()),
    }
}

fn role(update: &pb::MasterArbitrationUpdate) -> Result<String> {
    match update.role.clone().unwrap_or_default() {
        pb::Role { config: Some(_), .. } => invalid("a role takes no config: each has the whole device"),
        pb::Role { name, .. } => Ok(name),
    }
}

impl Session<'_> {
    /// A bad packet-out or acknowledgement gets a `StreamError`. Only a bad arbitration update ends the stream.
    async fn handle_request(&mut self, request: pb::StreamMessageRequest) -> Result<()> {
        let as_primary = if self.is_primary() {
            Ok(())
        } else {
            Err(Status::permission_denied("only the primary controller may send this"))
        };

        let (outcome, details) = match request.update {
            Some(Request::Arbitration(update)) => {
                let role = role(&update)?;
                if update.device_id != self.registration.device_id || role != self.registration.role {
                    return Err(Status::failed_precondition("a stream keeps its device and its role"));
                }
                return self.registration.arbitrate(update.election_id);
            }
            Some(Request::Packet(packet)) => {
                let frame =
                    as_primary.and_then(|()| packets::packet_out(&self.store.schema.packet_out, &packet));
                let outcome = match frame {
                    Ok(frame) => self.device.inject(frame).await,
                    Err(status) => Err(status),
                };
                (outcome, Details::PacketOut(pb::PacketOutError { packet_out: Some(packet) }))
            }
            Some(Request::DigestAck(ack)) => {
                let digest = self.store.schema.digests.get(ack.digest_id);
                let digest = as_primary.and(digest.or_else(|status| invalid(status.message())));
                let outcome =
                    digest.map(|(id, _)| self.digests.entry(*id).or_default().acknowledge(ack.list_id));
                (outcome, Details::DigestListAck(pb::DigestListAckError { digest_list_ack: Some(ack) }))
            }
            None => {
                (Err(Status::unimplemented("the message is of no known kind")), Details::Other(pb::Opaque {}))
            }
        };

        if let Err(status) = outcome {
            let error = pb::StreamError {
                canonical_code: status.code().into(),
                message: status.message().into(),
                details: Some(details),
            };
            self.send(Response::Error(error)).await;
        }
        Ok(())
    }

    async fn handle_event(&mut self, event: Event) {
        match event {
            Event::Changed(store) => {
                let is_same_program = store.has_program_of(&self.store);
                self.digests.retain(|id, _| is_same_program && store.in_effect().digests.contains_key(id));
                self.store = store;
            }
            _ if !self.is_primary() => {}
            Event::Frame(frame) => {
                if let Some(packet) = packets::packet_in(&self.store.schema.packet_in, &frame) {
                    self.send(Response::Packet(packet)).await;
                }
            }
            Event::Digests(messages) => {
                for message in &*messages {
                    if let Some(&config) = self.store.in_effect().digests.get(&message.digest) {
                        let batcher = self.digests.entry(message.digest).or_default();
                        batcher.add(&message.fields, config, Instant::now());
                        self.flush_digests().await;
                    }
                }
            }
            Event::Idle(table, entries) => self.notify_idle(table, &entries).await,
        }
    }

    /// Sends the lists that are due, and forgets the digests that are no longer enabled.
    async fn flush_digests(&mut self) {
        let schema = &self.store.schema;
        let content = self.store.in_effect();
        let mut due = Vec::new();
        self.digests.retain(|id, batcher| {
            let described = schema.digests.iter().find(|(_, (digest, _))| digest == id);
            let Some((digest_id, (_, data_type))) = described else { return false };
            let Some(&config) = content.digests.get(id) else { return false };

            if let Some((list_id, messages)) = batcher.take(config, Instant::now()) {
                let data = messages.iter().map(|fields| data_type.encode(&mut fields.iter())).collect();
                due.push(pb::DigestList { digest_id, list_id, data, timestamp: timestamp() });
            }
            true
        });

        for list in due {
            self.send(Response::Digest(list)).await;
        }
    }

    async fn notify_idle(&self, table: TableId, entries: &[InstalledEntry]) {
        let Some((_, ids)) = self.store.schema.tables.iter().find(|(_, ids)| ids.table == table) else {
            return;
        };

        // A controller is told only of the entries that controllers have written.
        let encoded = entries
            .iter()
            .map(|it| pb::TableEntry { action: None, ..encode_entry(&self.store, ids, &it.entry) });
        let own: Vec<_> = encoded.filter(|entry| !entry.is_const).collect();

        for part in own.chunks(IDLE_ENTRIES_PER_MESSAGE) {
            let notification =
                pb::IdleTimeoutNotification { table_entry: part.to_vec(), timestamp: timestamp() };
            self.send(Response::IdleTimeoutNotification(notification)).await;
        }
    }

    fn is_primary(&self) -> bool {
        self.registration.state.borrow().is_primary
    }

    async fn send(&self, update: Response) {
        self.responses.send(Ok(pb::StreamMessageResponse { update: Some(update) })).await.ok();
    }
}

fn timestamp() -> i64 {
    saturate(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos())
}
