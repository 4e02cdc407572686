//! `p4k trace`: follows a frame through the model, which is given a copy of what the kernel holds.

mod frame;
mod start;
mod steps;
mod text;

use std::collections::VecDeque;
use std::path::PathBuf;

use anyhow::Context;
use kube::Api;
use p4k_artifact::ports::FROM_HOST;
use p4k_inspect::{Pick, PipelineStatus, PortStatus, Selection};
use p4k_model::Destination;
use serde::Serialize;

use self::start::Place;
use self::steps::{Kind, Step, Verdict};
use super::agents::{Agent, Agents, Target};
use super::output::Output;
use super::program;
use crate::exit::{Failure, Outcome};

/// Ends a cycle of links, or a flood that fans out.
const MAX_LEGS: usize = 32;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true).args(["hex", "pcap", "to"]))]
pub struct Args {
    pipeline: String,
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

/// One frame's way through one pipeline.
#[derive(Serialize)]
struct Leg {
    namespace: String,
    pipeline: String,
    node: String,
    from: String,
    frame: String,
    steps: Vec<Step>,
    verdicts: Vec<Verdict>,
}

#[derive(Default, Serialize)]
struct Trace {
    legs: Vec<Leg>,
    /// Where the frame could not be followed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    notes: Vec<String>,
}

struct Arrival {
    node: usize,
    namespace: String,
    pipeline: String,
    port: Entrance,
    frame: Vec<u8>,
}

enum Entrance {
    Number(u32),
    /// The far end of a link, whose number only its pipeline knows.
    Named(String),
}

pub async fn run(args: Args, target: Target) -> Outcome {
    let given = args.given_frame()?;
    let all = Agents::find(&target).await?;
    let (agents, nodes): (Vec<_>, Vec<_>) = all
        .read_each(&args.pipeline, Selection::default())
        .await?
        .into_iter()
        .map(|(agent, it)| (agent, it.status))
        .unzip();
    let (namespace, pipeline) = (nodes[0].namespace.clone(), nodes[0].name.clone());
    let pods = all.client.map(|client| Api::namespaced(client, &namespace));
    let start = start::find(&args, given, &nodes, pods).await.map_err(Failure::Input)?;

    let first = Arrival {
        node: start.node,
        namespace,
        pipeline,
        port: Entrance::Number(start.ingress_port),
        frame: start.frame,
    };
    let (route, mut trace) = (Route { agents, destination: start.destination }, Trace::default());
    let mut pending = VecDeque::from(route.visit(first, &mut trace).await?);
    while let Some(arrival) = pending.pop_front() {
        if trace.legs.len() == MAX_LEGS {
            trace.notes.push(format!("the frame is followed through no more than {MAX_LEGS} pipelines"));
            break;
        }
        let name = format!("{}/{}", arrival.namespace, arrival.pipeline);
        match route.visit(arrival, &mut trace).await {
            Ok(next) => pending.extend(next),
            Err(Failure::Input(why) | Failure::Environment(why)) => {
                trace.notes.push(format!("the frame goes on to {name}: {why:#}"))
            }
            Err(failure) => return Err(failure),
        }
    }
    args.output.print(&trace, || text::render(&trace))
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

struct Route<'a> {
    agents: Vec<Agent>,
    destination: Option<Place<'a>>,
}

impl Route<'_> {
    /// Adds a leg, and returns where its frames arrive next.
    async fn visit(&self, arrival: Arrival, trace: &mut Trace) -> Result<Vec<Arrival>, Failure> {
        let Arrival { node, namespace, pipeline, port, frame } = arrival;
        let selection =
            Selection { tables: Pick::All, registers: Pick::All, ir: true, ..Selection::default() };
        let snapshot = self.agents[node].read(&namespace, &pipeline, selection).await?;
        let status = &snapshot.status;
        let port = match port {
            Entrance::Number(port) => port,
            Entrance::Named(name) => status.ports.iter().find(|it| it.name == name).map_or(0, |it| it.id),
        };
        let (steps, outputs) = steps::narrate(&program::unpack(&snapshot)?, &snapshot, port, &frame);
        let verdicts = steps
            .iter()
            .filter_map(|step| if let Kind::Verdict(it) = &step.kind { Some(it.clone()) } else { None })
            .collect();
        let (from, frame) = (steps::port_text(&snapshot, port), hex::encode(frame));
        trace.legs.push(Leg { namespace, pipeline, node: status.node.clone(), from, frame, steps, verdicts });

        let mut next = Vec::new();
        for output in outputs {
            let onward = match output.destination {
                Destination::PassOn { skip } => self.pass_on(node, status, port, skip.into()).await,
                Destination::Port(id) => {
                    status.ports.iter().find(|it| it.id == id.0).and_then(|it| it.link.clone()).map(|link| {
                        Arrival {
                            node,
                            namespace: link.namespace,
                            pipeline: link.pipeline,
                            port: Entrance::Named(link.port),
                            frame: Vec::new(),
                        }
                    })
                }
                Destination::Controller => None,
            };
            next.extend(onward.map(|arrival| Arrival { frame: output.frame, ..arrival }));
        }
        Ok(next)
    }

    /// The namespace's next pipeline on the interface, or else its first on the way into the receiver's.
    async fn pass_on(&self, node: usize, from: &PipelineStatus, port: u32, skip: usize) -> Option<Arrival> {
        let direction = port & FROM_HOST;
        let entrance =
            from.ports.iter().find(|it| it.id == port & !FROM_HOST).filter(|it| it.interface.is_some())?;
        let chain = self.chain(node, from, entrance, direction).await;
        let later = chain.into_iter().skip_while(|it| it.pipeline != from.name).nth(1 + skip);
        match self.destination.filter(|_| later.is_none() && direction == 0) {
            Some((node, exit)) => self.chain(node, from, exit, FROM_HOST).await.into_iter().next(),
            None => later,
        }
    }

    /// A user who may not list the namespace's pipelines sees the one that they asked about.
    async fn chain(
        &self,
        node: usize,
        known: &PipelineStatus,
        at: &PortStatus,
        direction: u32,
    ) -> Vec<Arrival> {
        let alone = || vec![PipelineStatus { ports: vec![at.clone()], ..known.clone() }];
        let mut all = self.agents[node].list(&known.namespace).await.unwrap_or_else(|_| alone());
        all.sort_by(|a, b| (a.priority, &a.name).cmp(&(b.priority, &b.name)));
        let arrival = |it: PipelineStatus| {
            let port = it
                .ports
                .iter()
                .find(|port| port.interface == at.interface && (port.both_ways || direction == 0))?;
            Some(Arrival {
                node,
                port: Entrance::Number(port.id | direction),
                namespace: it.namespace,
                pipeline: it.name,
                frame: Vec::new(),
            })
        };
        all.into_iter().filter_map(arrival).collect()
    }
}
