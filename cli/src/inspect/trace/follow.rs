//! Takes a frame and its copies from pipeline to pipeline, and from node to node.

use std::collections::VecDeque;

use p4k_artifact::ports::FROM_HOST;
use p4k_inspect::{ChainEntry, Pick, PipelineStatus, PortStatus, Selection, Snapshot};
use p4k_model::{Destination, Output};

use super::route::{Hop, Next, Route};
use super::start::Start;
use super::steps::{self, Kind};
use super::{Leg, Trace, frame};
use crate::exit::Failure;
use crate::inspect::agents::Agent;
use crate::inspect::program;

/// Ends a cycle of links, or a flood that fans out.
const MAX_LEGS: usize = 32;

/// A node, with the pipelines there that the user may list.
pub struct Node {
    pub agent: Agent,
    pub pipelines: Vec<PipelineStatus>,
}

/// A frame on its way.
#[derive(Clone)]
struct Flight {
    node: usize,
    route: Route,
    frame: Vec<u8>,
    /// Where it enters next, if that is not its route's next hop.
    entrance: Option<Entrance>,
    /// What has been taken for granted since its last leg.
    assumptions: Vec<String>,
}

#[derive(Clone)]
struct Entrance {
    namespace: String,
    pipeline: String,
    port: Port,
}

#[derive(Clone)]
enum Port {
    Number(u32),
    /// The far end of a link, whose number only its pipeline knows.
    Named(String),
}

struct Follower<'a> {
    nodes: &'a [Node],
    pending: VecDeque<Flight>,
    trace: Trace,
}

/// `asked` is the pipeline that the user has named, on the node where `start` is.
pub async fn follow(nodes: &[Node], asked: &PipelineStatus, start: Start) -> Result<Trace, Failure> {
    let mut follower = Follower { nodes, pending: VecDeque::new(), trace: Trace::default() };
    follower.pending.push_back(first_flight(nodes, asked, start));

    while let Some(mut flight) = follower.pending.pop_front() {
        if follower.trace.legs.len() == MAX_LEGS {
            follower.note(format!("the frame is followed through no more than {MAX_LEGS} pipelines"));
            break;
        }

        match flight.entrance.take() {
            Some(entrance) => follower.enter(flight, entrance).await?,
            None => follower.advance(flight).await?,
        }
    }

    let is_asked = |leg: &Leg| leg.namespace == asked.namespace && leg.pipeline == asked.name;
    if !follower.trace.legs.iter().any(is_asked) {
        follower.note(format!("the frame does not reach {}/{}", asked.namespace, asked.name));
    }
    if asked.ports.iter().any(|port| port.mode.is_up() && port.interface.is_some() && port.chain.is_empty()) {
        follower.note(format!(
            "the agent of {} is too old to say which other pipelines the frame meets",
            asked.node
        ));
    }
    Ok(follower.trace)
}

fn first_flight(nodes: &[Node], asked: &PipelineStatus, start: Start) -> Flight {
    let Start { frame, node, ingress_port, is_chosen } = start;
    let is_from_host = ingress_port & FROM_HOST != 0;
    let port =
        asked.ports.iter().find(|port| port.id == ingress_port & !FROM_HOST && port.interface.is_some());

    let route = match port {
        Some(port) if is_from_host => Route::to_port(port),
        Some(port) => Route::from_port(port),
        None => Route::default(),
    };
    let mut flight = Flight { node, route, frame, entrance: None, assumptions: Vec::new() };

    if is_chosen || port.is_none_or(|port| port.chain.is_empty()) {
        flight.route.start_at(&asked.namespace, &asked.name);
        flight.entrance = Some(Entrance {
            namespace: asked.namespace.clone(),
            pipeline: asked.name.clone(),
            port: Port::Number(ingress_port),
        });
    } else if is_from_host {
        // The frame starts at its sender, which may have pipelines of its own.
        let sender = frame::addresses(&flight.frame).and_then(|(source, _)| pod_port(nodes, source));
        flight.route = sender.map_or_else(Route::in_stack, |(_, port)| Route::from_port(port));
        flight.node = sender.map_or(node, |(node, _)| node);
    }
    flight
}

/// The node and the port of the pod that has this address.
fn pod_port(nodes: &[Node], address: std::net::IpAddr) -> Option<(usize, &PortStatus)> {
    let has_address = |port: &&PortStatus| port.pod.as_ref().is_some_and(|pod| pod.ips.contains(&address));

    nodes.iter().enumerate().find_map(|(index, node)| {
        let mut ports = node.pipelines.iter().flat_map(|pipeline| &pipeline.ports);
        Some((index, ports.find(has_address)?))
    })
}

impl Follower<'_> {
    fn note(&mut self, text: String) {
        if !self.trace.notes.contains(&text) {
            self.trace.notes.push(text);
        }
    }

    /// Ends a flight, and keeps what it has assumed since its last leg.
    fn end(&mut self, flight: Flight, why: Option<String>) {
        flight.assumptions.into_iter().chain(why).for_each(|text| self.note(text));
    }

    async fn read(
        &self,
        node: usize,
        namespace: &str,
        pipeline: &str,
    ) -> Result<Result<Snapshot, String>, Failure> {
        let selection =
            Selection { tables: Pick::All, registers: Pick::All, ir: true, ..Selection::default() };

        match self.nodes[node].agent.read(namespace, pipeline, selection).await {
            Ok(snapshot) => Ok(Ok(snapshot)),
            Err(Failure::Input(why) | Failure::Environment(why)) => Ok(Err(format!("{why:#}"))),
            Err(failure) => Err(failure),
        }
    }

    async fn enter(&mut self, flight: Flight, entrance: Entrance) -> Result<(), Failure> {
        let Entrance { namespace, pipeline, port } = entrance;
        let snapshot = match self.read(flight.node, &namespace, &pipeline).await? {
            Ok(snapshot) => snapshot,
            Err(why) => {
                self.end(flight, Some(format!("the frame goes on to {namespace}/{pipeline}: {why}")));
                return Ok(());
            }
        };

        let status = &snapshot.status;
        let ingress_port = match port {
            Port::Number(port) => port,
            Port::Named(name) => status.ports.iter().find(|it| it.name == name).map_or(0, |it| it.id),
        };
        self.run(flight, &Hop { entry: ChainEntry::of(status), ingress_port }, &snapshot)
    }

    async fn advance(&mut self, mut flight: Flight) -> Result<(), Failure> {
        match flight.route.advance() {
            Next::Pipeline(hop) => return self.meet(flight, &hop).await,
            Next::Stack => self.cross_network(flight),
            Next::Out(port) if port.pod.is_none() && self.addressee(&flight).is_some() => {
                let why = format!(
                    "the frame leaves by {}, and trace does not know the network there",
                    port.far_end()
                );
                self.end(flight, Some(why));
            }
            Next::Out(_) | Next::Nowhere => self.end(flight, None),
            Next::Loop => self.end(flight, Some("the frame is dropped for being sent on too often".into())),
        }
        Ok(())
    }

    async fn meet(&mut self, mut flight: Flight, hop: &Hop) -> Result<(), Failure> {
        let ChainEntry { namespace, pipeline, .. } = &hop.entry;

        match self.read(flight.node, namespace, pipeline).await? {
            Ok(snapshot) => self.run(flight, hop, &snapshot)?,
            Err(why) => {
                let assumption =
                    format!("trace assumes that {namespace}/{pipeline} passes the frame on unchanged: {why}");
                flight.assumptions.push(assumption);
                self.pending.push_front(flight);
            }
        }
        Ok(())
    }

    fn addressee(&self, flight: &Flight) -> Option<(usize, &PortStatus)> {
        pod_port(self.nodes, frame::addresses(&flight.frame)?.1)
    }

    fn cross_network(&mut self, mut flight: Flight) {
        const UNKNOWN: &str = "routes, Services, NAT and other programs";
        let Some((node, port)) = self.addressee(&flight) else {
            return self.end(
                flight,
                Some(format!("the node takes the frame, and trace does not know its {UNKNOWN}")),
            );
        };

        let mut assumption = format!(
            "trace assumes that the nodes' {UNKNOWN} bring the frame unchanged to {}",
            port.far_end()
        );
        if node != flight.node {
            let on_the_way = [flight.node, node].map(|node| self.host_pipelines(node)).concat();
            if !on_the_way.is_empty() {
                assumption += &format!("; it may first meet {}", on_the_way.join(", "));
            }
        }

        flight.route = Route::to_port(port);
        flight.node = node;
        flight.assumptions.push(assumption);
        self.pending.push_front(flight);
    }

    /// The pipelines on a node's own interfaces, in words.
    fn host_pipelines(&self, node: usize) -> Vec<String> {
        let mut found = Vec::new();
        for pipeline in &self.nodes[node].pipelines {
            let PipelineStatus { namespace, name, node, .. } = pipeline;
            let own = pipeline
                .ports
                .iter()
                .filter(|port| port.pod.is_none())
                .filter_map(|port| port.interface.as_ref());
            found.extend(own.map(|interface| format!("{namespace}/{name} on {interface} of {node}")));
        }
        found
    }

    /// Adds a leg, and queues what comes out of it.
    fn run(&mut self, mut flight: Flight, hop: &Hop, snapshot: &Snapshot) -> Result<(), Failure> {
        let program = program::unpack(snapshot)?;
        let (steps, outputs) = steps::narrate(&program, snapshot, hop.ingress_port, &flight.frame);
        let verdict =
            |step: &steps::Step| if let Kind::Verdict(it) = &step.kind { Some(it.clone()) } else { None };

        self.trace.legs.push(Leg {
            namespace: hop.entry.namespace.clone(),
            pipeline: hop.entry.pipeline.clone(),
            node: snapshot.status.node.clone(),
            from: steps::port_text(snapshot, hop.ingress_port),
            frame: hex::encode(&flight.frame),
            assumptions: std::mem::take(&mut flight.assumptions),
            audit: hop.entry.audit,
            verdicts: steps.iter().filter_map(verdict).collect(),
            steps,
        });

        if hop.entry.audit {
            flight.route.pass_on(&hop.entry, 0);
            self.pending.push_back(flight);
        } else {
            let onward = |output| onward(flight.clone(), &hop.entry, &snapshot.status, output);
            self.pending.extend(outputs.into_iter().filter_map(onward));
        }
        Ok(())
    }
}

fn onward(
    mut flight: Flight,
    pipeline: &ChainEntry,
    status: &PipelineStatus,
    output: Output,
) -> Option<Flight> {
    flight.frame = output.frame;

    match output.destination {
        Destination::Controller => return None,
        Destination::PassOn { skip } => flight.route.pass_on(pipeline, skip.into()),
        Destination::Port(id) => {
            let port = status.ports.iter().find(|port| port.id == id.0)?;
            if let Some(link) = port.link.clone() {
                flight.route.send_over_link(pipeline);
                let port = Port::Named(link.port);
                flight.entrance = Some(Entrance { namespace: link.namespace, pipeline: link.pipeline, port });
            } else {
                flight.route.send_to_interface(pipeline, port);
            }
        }
    }
    Some(flight)
}
