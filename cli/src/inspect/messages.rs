//! `p4k digest` and `p4k log`.

use futures::StreamExt;
use k8s_openapi::jiff::Timestamp;
use p4k_inspect::{Message, MessageKind, Query};
use serde::Serialize;

use super::agents::{Agents, Target};
use super::output::{self, Format, Output, Pairs};
use crate::exit::{Failure, Outcome};
use crate::terminal;

#[derive(clap::Args)]
#[group(id = "messages")]
pub struct Args {
    pipeline: String,
    /// Go on printing what comes, not only what is waiting
    #[arg(short, long)]
    follow: bool,
    /// Stop after this many
    #[arg(short, long, value_name = "N")]
    count: Option<usize>,
    #[command(flatten)]
    output: Output,
}

#[derive(clap::Args)]
pub struct DigestArgs {
    #[command(flatten)]
    pub common: Args,
    /// A digest, or a table with idle timeouts [default: all]
    pub name: Option<String>,
}

#[derive(Serialize)]
struct Line {
    time: String,
    node: String,
    kind: MessageKind,
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    text: Option<String>,
    #[serde(skip_serializing_if = "Pairs::is_empty")]
    fields: Pairs,
}

pub async fn run(args: Args, name: Option<String>, kinds: Vec<MessageKind>, target: Target) -> Outcome {
    let query = Query::Messages { kinds, name, follow: args.follow };
    let mut messages = Agents::find(&target).await?.follow::<Message>(&args.pipeline, query).await?;

    let mut left = args.count.unwrap_or(usize::MAX);
    while left > 0 {
        match messages.next().await {
            None if args.follow => {
                return Err(Failure::environment(anyhow::anyhow!("the pipeline or its agents have gone")));
            }
            None => break,
            Some((node, Err(error))) => terminal::report("warning", &format!("node {node}: {error:#}")),
            Some((node, Ok(Message::Gap))) => {
                terminal::report("warning", &format!("node {node}: some came too fast, and are lost"))
            }
            Some((node, Ok(Message::Said { kind, time, name, fields }))) => {
                let time =
                    format!("{:.3}", Timestamp::from_nanosecond(time.as_nanos() as i128).unwrap_or_default());
                let (name, text) =
                    if kind == MessageKind::Log { (None, Some(name)) } else { (Some(name), None) };
                let line = Line { time, node, kind, name, text, fields: Pairs(fields) };

                let text = line.render(args.output.format).map_err(Failure::Environment)?;
                if !output::write(&text)? {
                    break;
                }
                left -= 1;
            }
        }
    }
    Ok(())
}

impl Line {
    fn render(&self, format: Format) -> anyhow::Result<String> {
        let Self { time, node, name, text, .. } = self;
        let idle = if self.kind == MessageKind::Idle { "idle " } else { "" };

        Ok(match (format, name) {
            (Format::Json, _) => serde_json::to_string(self)? + "\n",
            (Format::Yaml, _) => format!("---\n{}", serde_saphyr::to_string(self)?),
            (Format::Text, Some(name)) => format!("{time} {node} {idle}{name} {}\n", self.fields.joined(" ")),
            (Format::Text, None) => format!("{time} {node} {}\n", output::cell(text.as_ref())),
        })
    }
}
