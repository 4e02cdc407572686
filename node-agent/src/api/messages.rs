//! Digests, the debug log and idle entries, decoded for people.

use std::time::Duration;

use futures::stream::{self, BoxStream, StreamExt};
use p4k_artifact::Interface;
use p4k_artifact::interface::Table;
use p4k_datapath::state::{DigestMessage, InstalledEntry};
use p4k_inspect::{Message, MessageKind, log_line};
use p4k_plan::PipelineName;
use tokio::sync::broadcast::error::RecvError;

use super::error::{ApiError, invalid};
use super::feeds::{Feeds, Notification, PipelineInstance};
use super::unix_time;
use crate::engine::Handle;

/// `only` names one digest or table. Without `follow`, the stream ends after the messages that were waiting.
pub async fn stream(
    engine: &Handle,
    feeds: &Feeds,
    pipeline: PipelineName,
    kinds: Vec<MessageKind>,
    only: Option<String>,
    follow: bool,
) -> Result<BoxStream<'static, Message>, ApiError> {
    let found = engine.call(move |engine| match engine.running(&pipeline) {
        Some(running) => {
            let instance = PipelineInstance { name: pipeline, uid: running.uid.to_owned() };
            Ok((running.artifact.clone(), instance))
        }
        None => Err(ApiError::NotRunning(pipeline)),
    });
    let (artifact, instance) = found.await??;
    let only = only.map(|name| full_name(&artifact.interface, &name)).transpose()?;

    let batches = stream::unfold(feeds.notifications.subscribe(&instance), move |mut receiver| async move {
        match receiver.recv().await {
            Ok(Notification::CaughtUp) if !follow => None,
            Ok(notification) => Some((decode(&notification), receiver)),
            Err(RecvError::Lagged(_)) => Some((vec![Message::Gap], receiver)),
            Err(RecvError::Closed) => None,
        }
    });

    let is_wanted = move |message: &Message| match message {
        Message::Said { kind, name, .. } => {
            kinds.contains(kind) && only.as_ref().is_none_or(|only| only == name)
        }
        Message::Gap => true,
    };
    Ok(batches.flat_map(stream::iter).filter(move |message| std::future::ready(is_wanted(message))).boxed())
}

/// Resolves the name of a digest, or of a table whose entries can go idle.
fn full_name(interface: &Interface, name: &str) -> Result<String, ApiError> {
    let digests = interface.digests.iter().filter(|digest| digest.log_format.is_none());
    let tables = interface.tables.iter().filter(|table| table.tracks_idle_time);
    let names: Vec<_> =
        digests.map(|digest| digest.name.as_str()).chain(tables.map(|table| table.name.as_str())).collect();

    let index = p4k_artifact::names::find("digest", name, names.iter().copied()).map_err(invalid)?;
    Ok(names[index].into())
}

fn decode(notification: &Notification) -> Vec<Message> {
    let time = unix_time();

    match notification {
        Notification::CaughtUp => Vec::new(),
        Notification::Digests(artifact, messages) => {
            messages.iter().filter_map(|message| decode_digest(&artifact.interface, message, time)).collect()
        }
        Notification::Idle(artifact, table, entries) => {
            let table = &artifact.interface.tables[table.index()];
            entries.iter().map(|entry| decode_idle_entry(table, entry, time)).collect()
        }
    }
}

/// A line of the debug log arrives as a digest that has a format.
fn decode_digest(interface: &Interface, message: &DigestMessage, time: Duration) -> Option<Message> {
    let digest = interface.digests.get(message.digest.index())?;
    let values = digest.fields.iter().zip(&message.fields);
    let fields: Vec<_> = values.map(|(field, value)| (field.name.clone(), field.print(value))).collect();

    Some(match &digest.log_format {
        None => Message::Said { kind: MessageKind::Digest, time, name: digest.name.clone(), fields },
        Some(format) => Message::Said {
            kind: MessageKind::Log,
            time,
            name: log_line(format, &fields),
            fields: Vec::new(),
        },
    })
}

fn decode_idle_entry(table: &Table, installed: &InstalledEntry, time: Duration) -> Message {
    let matches = table.keys.iter().zip(&installed.entry.key);
    let fields = matches.map(|(key, matched)| (key.field.name.clone(), key.print(matched))).collect();

    Message::Said { kind: MessageKind::Idle, time, name: table.name.clone(), fields }
}
