//! `p4k trace`: follows a frame through the model, which is given a copy of what the kernel holds, or
//! else the entries in some files.

mod follow;
mod frame;
mod offline;
mod pod_network;
mod report;
mod route;
mod start;
mod steps;
mod text;

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use kube::Api;
use p4k_inspect::{PipelineStatus, Selection};

use self::follow::TracedNode;
use super::agents::{Agent, Agents, Target};
use super::output::Output;
use crate::exit::{Failure, Outcome};
use crate::source::{Preprocessor, Source};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true).args(["hex", "pcap", "to"]))]
pub struct Args {
    /// A running pipeline, or a FILE.p4 to trace with nothing running
    pipeline: String,
    /// For a FILE.p4: manifests, simple_switch_CLI commands or runtime JSON
    entries: Vec<PathBuf>,
    #[command(flatten)]
    preprocessor: Preprocessor,
    /// The sender: a pod, an address or one of the pipeline's ports
    #[arg(long, value_name = "POD|IP[:PORT]")]
    from: Option<String>,
    /// The receiver, for a frame that is made up
    #[arg(long, value_name = "POD|IP[:PORT]")]
    to: Option<String>,
    /// What to make up [default: tcp with a port, icmp without]
    #[arg(long, value_enum, ignore_case = true, conflicts_with_all = ["hex", "pcap"])]
    protocol: Option<frame::Protocol>,
    /// The frame, in hexadecimal
    #[arg(long, value_name = "BYTES")]
    hex: Option<String>,
    /// Take the frame from this pcap or pcapng file
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
    /// Which frame of the file
    #[arg(long, value_name = "N", default_value = "1")]
    frame: std::num::NonZeroUsize,
    /// Where the frame enters: a port's name or number, a pod, or `cpu` [default: the sender's, else the receiver's]
    #[arg(short, long)]
    port: Option<String>,
    /// The node is sending the frame towards the port, not receiving it from there
    #[arg(long)]
    from_host: bool,
    #[command(flatten)]
    output: Output,
}

pub async fn run(args: Args, target: Target) -> Outcome {
    let given = args.given_frame()?;
    // A pipeline's name may end in `.p4` too.
    let path = Path::new(&args.pipeline);
    if !args.entries.is_empty() && !args.pipeline.ends_with(".p4") {
        return Err(Failure::Environment(anyhow!("entries need a FILE.p4; a running pipeline has its own")));
    }
    if args.pipeline.ends_with(".p4") && (path.exists() || !args.entries.is_empty()) {
        let source = Source { path: path.into(), preprocessor: args.preprocessor.clone() };
        let trace = offline::trace(&args, &source, given).await?;
        return args.output.print(&trace, || text::render(&trace));
    }

    let agents = Agents::find(&target).await?;
    let snapshots = agents.read_each(&args.pipeline, Selection::default()).await?;
    let (running, statuses): (Vec<_>, Vec<_>) =
        snapshots.into_iter().map(|(agent, it)| (agent, it.status)).unzip();

    let pods = agents.client.clone().map(|client| Api::namespaced(client, &statuses[0].namespace));
    let start = start::find(&args, given, &statuses, pods).await.map_err(Failure::Input)?;

    let nodes = list_nodes(&agents, &running, &statuses).await;
    let trace = follow::follow(&nodes, &statuses[start.node], start).await?;
    args.output.print(&trace, || text::render(&trace))
}

/// Every node, with those that run the pipeline first and in the order of `statuses`.
async fn list_nodes(agents: &Agents, running: &[Agent], statuses: &[PipelineStatus]) -> Vec<TracedNode> {
    let others = agents.iter().filter(|agent| running.iter().all(|it| it.name() != agent.name()));
    let all: Vec<&Agent> = running.iter().chain(others).collect();
    let lists = Agents::list_visible(&all, &statuses[0].namespace).await;

    let mut nodes = Vec::new();
    for (index, (agent, mut pipelines)) in all.into_iter().zip(lists).enumerate() {
        // A user who may list no pipelines sees the one that they asked about.
        if pipelines.is_empty() {
            pipelines.extend(statuses.get(index).cloned());
        }
        nodes.push(TracedNode { agent: agent.clone(), pipelines });
    }
    nodes
}

impl Args {
    fn given_frame(&self) -> Result<Option<Vec<u8>>, Failure> {
        let Some(path) = &self.pcap else {
            return self.hex.as_deref().map(frame::from_hex).transpose().map_err(Failure::Input);
        };

        let bytes = std::fs::read(path)
            .with_context(|| format!("cannot read {}", path.display()))
            .map_err(Failure::Environment)?;
        frame::from_capture(path, &bytes, self.frame.get()).map(Some).map_err(Failure::Input)
    }
}
