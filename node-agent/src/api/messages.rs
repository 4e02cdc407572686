//! Digests, the debug log and idle entries, decoded for people.

use futures::stream::{self, BoxStream, StreamExt};
use p4k_artifact::Interface;
use p4k_artifact::interface::Digest;
use p4k_datapath::state::DigestMessage;
use p4k_inspect::{Message, MessageKind, log_line};
use p4k_plan::PipelineName;
use tokio::sync::broadcast::error::RecvError;

use super::feeds::Notice;
use super::{Api, Refusal, invalid, unix_time};

pub async fn stream(
    api: &Api,
    pipeline: PipelineName,
    kinds: Vec<MessageKind>,
    only: Option<String>,
    follow: bool,
) -> Result<BoxStream<'static, Message>, Refusal> {
    let found = api.engine.call(move |engine| match engine.running(&pipeline) {
        Some(running) => Ok((running.artifact.clone(), (pipeline, running.uid.to_owned()))),
        None => Err(Refusal::NotHere(pipeline)),
    });
    let (artifact, source) = found.await??;
    let only = only.map(|name| full_name(&artifact.interface, &name)).transpose()?;
    let batches = stream::unfold(api.feeds.notices.listen(&source), move |mut notices| async move {
        match notices.recv().await {
            Ok(Notice::CaughtUp) if !follow => None,
            Ok(notice) => Some((decode(&notice), notices)),
            Err(RecvError::Lagged(_)) => Some((vec![Message::Gap], notices)),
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

fn full_name(interface: &Interface, name: &str) -> Result<String, Refusal> {
    let digests = interface.digests.iter().filter(|it| it.log_format.is_none()).map(|it| it.name.as_str());
    let all: Vec<_> = digests
        .chain(interface.tables.iter().filter(|it| it.tracks_idle_time).map(|it| it.name.as_str()))
        .collect();
    Ok(all[p4k_artifact::names::find("digest", name, all.iter().copied()).map_err(invalid)?].into())
}

fn decode(notice: &Notice) -> Vec<Message> {
    let time = unix_time();
    match notice {
        Notice::CaughtUp => Vec::new(),
        Notice::Digests(artifact, messages) => {
            let decode = |message: &DigestMessage| {
                let Digest { name, fields, log_format } =
                    artifact.interface.digests.get(message.digest.index())?;
                let fields: Vec<_> = fields
                    .iter()
                    .zip(&message.fields)
                    .map(|(it, value)| (it.name.clone(), it.print(value)))
                    .collect();
                Some(match log_format {
                    None => Message::Said { kind: MessageKind::Digest, time, name: name.clone(), fields },
                    Some(format) => Message::Said {
                        kind: MessageKind::Log,
                        time,
                        name: log_line(format, &fields),
                        fields: Vec::new(),
                    },
                })
            };
            messages.iter().filter_map(decode).collect()
        }
        Notice::Idle(artifact, table, entries) => {
            let table = &artifact.interface.tables[table.index()];
            let keys = entries.iter().map(|it| table.keys.iter().zip(&it.entry.key));
            let keys = keys
                .map(|key| key.map(|(key, matched)| (key.field.name.clone(), key.print(matched))).collect());
            keys.map(|fields| Message::Said {
                kind: MessageKind::Idle,
                time,
                name: table.name.clone(),
                fields,
            })
            .collect()
        }
    }
}
