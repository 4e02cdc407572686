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

use super::digests::Lists;
use super::lobby::Seat;
use super::{Call, packets};
use crate::codec::{invalid, saturate};
use crate::pb::stream_error::Details;
use crate::pb::stream_message_request::Update as Request;
use crate::pb::stream_message_response::Update as Response;
use crate::read::encode_entry;
use crate::{Device, Event, Result, Status, Store, pb};

/// How often a stream's right to the device is checked again.
const READMIT: Duration = Duration::from_secs(60);
const IDLE_ENTRIES_PER_MESSAGE: usize = 1000;

pub type Outbox = mpsc::Sender<Result<pb::StreamMessageResponse>>;

struct Session<'a> {
    device: Arc<dyn Device>,
    seat: Seat,
    store: Store,
    digests: BTreeMap<DigestId, Lists>,
    outbox: &'a Outbox,
}

pub async fn serve(
    call: &Call,
    mut inbox: Streaming<pb::StreamMessageRequest>,
    outbox: &Outbox,
) -> Result<()> {
    let first = match inbox.message().await?.map(|message| message.update) {
        None => return Ok(()),
        Some(Some(Request::Arbitration(first))) => first,
        Some(_) => return Err(Status::failed_precondition("a stream starts with an arbitration update")),
    };
    let device = call.admit(first.device_id).await?;
    let mut events = device.events();
    let store = device.call(|pipeline| Ok(pipeline.store().clone())).await?;
    let seat = call.lobby.seat(first.device_id, role(&first)?)?;
    seat.bid(first.election_id)?;
    let mut session = Session { device, seat, store, digests: BTreeMap::new(), outbox };
    let mut readmissions = interval_at(Instant::now() + READMIT, READMIT);
    loop {
        let due = session.digests.values().filter_map(Lists::due).min();
        tokio::select! {
            () = outbox.closed() => return Ok(()),
            Ok(()) = session.seat.standing.changed() => {
                let update = session.seat.standing.borrow_and_update().update.clone();
                session.send(Response::Arbitration(update)).await;
            }
            request = inbox.message() => match request? {
                Some(request) => session.obey(request).await?,
                None => return Ok(()),
            },
            event = events.next() => session.relay(event.ok_or(Status::unavailable("the device has gone"))?).await,
            () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => session.flush_digests().await,
            _ = readmissions.tick() => {
                // A controller keeps its stream while the authority on rights cannot be reached.
                let verdict = call.admit(first.device_id).await.map(drop);
                verdict.or_else(|status| if status.code() == tonic::Code::Unavailable { Ok(()) } else { Err(status) })?;
            }
        }
    }
}

fn role(update: &pb::MasterArbitrationUpdate) -> Result<String> {
    match update.role.clone().unwrap_or_default() {
        pb::Role { config: Some(_), .. } => invalid("a role takes no config: each has the whole device"),
        pb::Role { name, .. } => Ok(name),
    }
}

impl Session<'_> {
    async fn obey(&mut self, request: pb::StreamMessageRequest) -> Result<()> {
        let as_primary = match self.is_primary() {
            true => Ok(()),
            false => Err(Status::permission_denied("only the primary controller may send this")),
        };
        let (outcome, details) = match request.update {
            Some(Request::Arbitration(update)) => {
                if (update.device_id, &role(&update)?) != (self.seat.device_id, &self.seat.role) {
                    return Err(Status::failed_precondition("a stream keeps its device and its role"));
                }
                return self.seat.bid(update.election_id);
            }
            Some(Request::Packet(packet)) => {
                let frame =
                    as_primary.and_then(|()| packets::packet_out(&self.store.schema.packet_out, &packet));
                let outcome = async { self.device.inject(frame?).await }.await;
                (outcome, Details::PacketOut(pb::PacketOutError { packet_out: Some(packet) }))
            }
            Some(Request::DigestAck(ack)) => {
                let digest = as_primary.and(self.store.schema.digests.get(ack.digest_id));
                let outcome =
                    digest.map(|(id, _)| self.digests.entry(*id).or_default().acknowledge(ack.list_id));
                (outcome, Details::DigestListAck(pb::DigestListAckError { digest_list_ack: Some(ack) }))
            }
            None => {
                (Err(Status::unimplemented("the message is of no known kind")), Details::Other(pb::Opaque {}))
            }
        };
        if let Err(status) = outcome {
            let (canonical_code, message) = (status.code().into(), status.message().into());
            self.send(Response::Error(pb::StreamError { canonical_code, message, details: Some(details) }))
                .await;
        }
        Ok(())
    }

    async fn relay(&mut self, event: Event) {
        match event {
            Event::Changed(store) => {
                let is_same_program = Arc::ptr_eq(&store.schema.interface, &self.store.schema.interface);
                self.digests.retain(|id, _| is_same_program && store.content.digests.contains_key(id));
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
                    if let Some(&config) = self.store.content.digests.get(&message.digest) {
                        self.digests.entry(message.digest).or_default().add(
                            &message.fields,
                            config,
                            Instant::now(),
                        );
                        self.flush_digests().await;
                    }
                }
            }
            Event::Idle(table, entries) => self.notify_idle(table, &entries).await,
        }
    }

    async fn flush_digests(&mut self) {
        let (Store { schema, content, .. }, mut due) = (&self.store, Vec::new());
        self.digests.retain(|id, lists| {
            let described = schema.digests.iter().find(|(_, (digest, _))| digest == id);
            let Some(((digest_id, (_, shape)), &config)) = described.zip(content.digests.get(id)) else {
                return false;
            };
            due.extend(lists.take(config, Instant::now()).map(|(list_id, messages)| {
                let data = messages.iter().map(|fields| shape.encode(&mut fields.iter())).collect();
                pb::DigestList { digest_id, list_id, data, timestamp: timestamp() }
            }));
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
        self.seat.standing.borrow().is_primary
    }

    async fn send(&self, update: Response) {
        self.outbox.send(Ok(pb::StreamMessageResponse { update: Some(update) })).await.ok();
    }
}

fn timestamp() -> i64 {
    saturate(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos())
}
