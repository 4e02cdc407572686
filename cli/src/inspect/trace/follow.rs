//! Takes a frame and its copies from pipeline to pipeline, and from node to node.
//!
//! A queue holds the frames that are still on their way. Each pipeline that a frame meets is run in the model,
//! adds one leg to the trace, and queues its outputs. For a frame from pod `client` to pod `web`:
//!
//! ```text
//! node 1: client's port -> its pipelines, one leg each -> the node's stack
//!         (assumed: the network delivers the frame unchanged)
//! node 2: web's port    -> its pipelines that see both directions -> web
//! ```

use std::collections::VecDeque;

use p4k_artifact::ports::FROM_HOST;
use p4k_inspect::{ChainEntry, Pick, PipelineStatus, PortStatus, Selection, Snapshot};
use p4k_model::{Destination, Output};

use super::report::{Leg, Trace};
use super::route::{Hop, Next, Route};
use super::start::Start;
use super::{frame, pod_network, steps};
use crate::exit::Failure;
use crate::inspect::agents::Agent;
use crate::inspect::program;

/// Ends a cycle of links, or a flood that fans out.
const MAX_LEGS: usize = 32;

/// A node, with the pipelines there that the user may list.
pub struct TracedNode {
    pub agent: Agent,
    pub pipelines: Vec<PipelineStatus>,
}

/// A frame on its way.
#[derive(Clone)]
struct InFlight {
    node: usize,
    route: Route,
    frame: Vec<u8>,
    /// Where it enters next, if that is not its route's next hop.
    entry_point: Option<EntryPoint>,
    /// What the trace has assumed since the frame's last leg.
    assumptions: Vec<String>,
}

#[derive(Clone)]
struct EntryPoint {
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
    nodes: &'a [TracedNode],
    pending: VecDeque<InFlight>,
    trace: Trace,
}

/// `asked` is the pipeline that the user has named, on the node where `start` is.
pub async fn follow(nodes: &[TracedNode], asked: &PipelineStatus, start: Start) -> Result<Trace, Failure> {
    let mut follower = Follower { nodes, pending: VecDeque::new(), trace: Trace::default() };
    follower.pending.push_back(first_frame(nodes, asked, start));

    while let Some(mut packet) = follower.pending.pop_front() {
        if follower.trace.legs.len() == MAX_LEGS {
            follower.note(format!("the frame is followed through no more than {MAX_LEGS} pipelines"));
            break;
        }

        match packet.entry_point.take() {
            Some(entry_point) => follower.enter(packet, entry_point).await?,
            None => follower.advance(packet).await?,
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

fn first_frame(nodes: &[TracedNode], asked: &PipelineStatus, start: Start) -> InFlight {
    let Start { frame, node, ingress_port, is_explicit } = start;
    let is_from_host = ingress_port & FROM_HOST != 0;
    let port =
        asked.ports.iter().find(|port| port.id == ingress_port & !FROM_HOST && port.interface.is_some());

    let route = match port {
        Some(port) if is_from_host => Route::to_port(port),
        Some(port) => Route::from_port(port),
        None => Route::default(),
    };
    let mut packet = InFlight { node, route, frame, entry_point: None, assumptions: Vec::new() };

    if is_explicit || port.is_none_or(|port| port.chain.is_empty()) {
        packet.route.start_at(&asked.namespace, &asked.name);
        packet.entry_point = Some(EntryPoint {
            namespace: asked.namespace.clone(),
            pipeline: asked.name.clone(),
            port: Port::Number(ingress_port),
        });
    } else if is_from_host {
        // The frame starts at its sender, which may have pipelines of its own.
        let sender = frame::addresses(&packet.frame).and_then(|(source, _)| pod_port(nodes, source));
        packet.route = sender.map_or_else(Route::in_stack, |(_, port)| Route::from_port(port));
        packet.node = sender.map_or(node, |(node, _)| node);
    }
    packet
}

/// The node and the port of the pod that has this address.
fn pod_port(nodes: &[TracedNode], address: std::net::IpAddr) -> Option<(usize, &PortStatus)> {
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

    /// Stops following a frame, and keeps what was assumed since its last leg as notes.
    fn end(&mut self, packet: InFlight, why: Option<String>) {
        packet.assumptions.into_iter().chain(why).for_each(|text| self.note(text));
    }

    /// The inner error says why the pipeline cannot be read, which the trace reports and survives.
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

    async fn enter(&mut self, packet: InFlight, entry_point: EntryPoint) -> Result<(), Failure> {
        let EntryPoint { namespace, pipeline, port } = entry_point;
        let snapshot = match self.read(packet.node, &namespace, &pipeline).await? {
            Ok(snapshot) => snapshot,
            Err(why) => {
                self.end(packet, Some(format!("the frame goes on to {namespace}/{pipeline}: {why}")));
                return Ok(());
            }
        };

        let status = &snapshot.status;
        let ingress_port = match port {
            Port::Number(port) => port,
            Port::Named(name) => status.ports.iter().find(|it| it.name == name).map_or(0, |it| it.id),
        };
        self.run(packet, &Hop { entry: ChainEntry::of(status), ingress_port }, &snapshot)
    }

    async fn advance(&mut self, mut packet: InFlight) -> Result<(), Failure> {
        match packet.route.advance() {
            Next::Pipeline(hop) => return self.meet(packet, &hop).await,
            Next::Stack => self.cross_network(packet),
            Next::Out(ref port) if let Some(network) = pod_network::pipeline_routing_through(port) => {
                self.route_in_pod_network(packet, network);
            }
            Next::Out(port) if port.pod.is_none() && self.destination_pod(&packet).is_some() => {
                let why = format!(
                    "the frame leaves by {}, and trace does not know the network there",
                    port.far_end()
                );
                self.end(packet, Some(why));
            }
            Next::Out(_) | Next::Nowhere => self.end(packet, None),
            Next::Loop => self.end(packet, Some("the frame is dropped for being sent on too often".into())),
        }
        Ok(())
    }

    async fn meet(&mut self, mut packet: InFlight, hop: &Hop) -> Result<(), Failure> {
        let ChainEntry { namespace, pipeline, .. } = &hop.entry;

        match self.read(packet.node, namespace, pipeline).await? {
            Ok(snapshot) => self.run(packet, hop, &snapshot)?,
            Err(why) => {
                let assumption =
                    format!("trace assumes that {namespace}/{pipeline} passes the frame on unchanged: {why}");
                packet.assumptions.push(assumption);
                self.pending.push_front(packet);
            }
        }
        Ok(())
    }

    fn destination_pod(&self, packet: &InFlight) -> Option<(usize, &PortStatus)> {
        pod_port(self.nodes, frame::addresses(&packet.frame)?.1)
    }

    fn route_in_pod_network(&mut self, mut packet: InFlight, network: &ChainEntry) {
        let Some((node, _)) = self.destination_pod(&packet) else {
            return self.end(packet, Some("the node takes the frame, to deliver or to route it".into()));
        };

        let is_network =
            |it: &&PipelineStatus| it.namespace == network.namespace && it.name == network.pipeline;
        let status = self.nodes[node].pipelines.iter().find(is_network);
        let uplink =
            status.and_then(|status| status.ports.iter().find(|port| port.name == pod_network::UPLINK));
        let Some((status, uplink)) = status.zip(uplink) else {
            return self
                .end(packet, Some("the node routes the frame to a node that trace cannot read".into()));
        };

        packet
            .assumptions
            .push(format!("trace assumes that the nodes' routes bring the frame to {}", status.node));
        packet.route = Route::from_port(uplink);
        packet.node = node;
        self.pending.push_front(packet);
    }

    fn cross_network(&mut self, mut packet: InFlight) {
        const UNKNOWN: &str = "routes, Services, NAT and other programs";
        let Some((node, port)) = self.destination_pod(&packet) else {
            return self.end(
                packet,
                Some(format!("the node takes the frame, and trace does not know its {UNKNOWN}")),
            );
        };

        let mut assumption = format!(
            "trace assumes that the nodes' {UNKNOWN} bring the frame unchanged to {}",
            port.far_end()
        );
        if node != packet.node {
            let on_the_way = [packet.node, node].map(|node| self.host_pipelines(node)).concat();
            if !on_the_way.is_empty() {
                assumption += &format!("; it may first meet {}", on_the_way.join(", "));
            }
        }

        packet.route = Route::to_port(port);
        packet.node = node;
        packet.assumptions.push(assumption);
        self.pending.push_front(packet);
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
    fn run(&mut self, mut packet: InFlight, hop: &Hop, snapshot: &Snapshot) -> Result<(), Failure> {
        let program = program::unpack(snapshot)?;
        let (steps, outputs) = steps::run_model(&program, snapshot, hop.ingress_port, &packet.frame);

        self.trace.legs.push(Leg {
            namespace: hop.entry.namespace.clone(),
            pipeline: hop.entry.pipeline.clone(),
            node: snapshot.status.node.clone(),
            from: steps::port_text(snapshot, hop.ingress_port),
            frame: hex::encode(&packet.frame),
            assumptions: std::mem::take(&mut packet.assumptions),
            audit: hop.entry.audit,
            verdicts: steps::verdicts(&steps),
            steps,
        });

        if hop.entry.audit {
            packet.route.pass_on(&hop.entry, 0);
            self.pending.push_back(packet);
        } else {
            let onward = |output| onward(packet.clone(), &hop.entry, &snapshot.status, output);
            self.pending.extend(outputs.into_iter().filter_map(onward));
        }
        Ok(())
    }
}

/// The frame after a pipeline has output it, unless there is nowhere to follow it to.
fn onward(
    mut packet: InFlight,
    pipeline: &ChainEntry,
    status: &PipelineStatus,
    output: Output,
) -> Option<InFlight> {
    packet.frame = output.frame;

    match output.destination {
        Destination::Controller => return None,
        Destination::PassOn { skip } => packet.route.pass_on(pipeline, skip.into()),
        Destination::Port(id) => {
            let port = status.ports.iter().find(|port| port.id == id.0)?;
            if let Some(link) = port.link.clone() {
                packet.route.send_over_link(pipeline);
                let port = Port::Named(link.port);
                packet.entry_point =
                    Some(EntryPoint { namespace: link.namespace, pipeline: link.pipeline, port });
            } else {
                packet.route.send_to_interface(pipeline, port);
            }
        }
    }
    Some(packet)
}
