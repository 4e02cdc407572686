//! A frame's way from stage to stage: verdicts, further passes and copies.

use p4k_artifact::state::Replica;
use p4k_artifact::{MulticastId, PortId, SessionId, Value, ports};
use p4k_ir::{Carry, Copies, DropReason, MAX_PASSES, MAX_REPLICATION_DEPTH, Path, Verdict};

use crate::frame::Frame;
use crate::stage::Stage;
use crate::{Destination, DropCause, Event, Model, Observer, Outcome, Output, StageKind};

/// Generations multiply, so their bound alone would let one frame keep the model busy for years.
const MAX_COPIES: u32 = 1 << 16;

/// What a stage is told about its frame.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    pub path: Path,
    pub ingress_port: PortId,
    pub egress_port: PortId,
    pub instance: u16,
    pub class_of_service: u8,
    pub truncate_to: u16,
    passes: u32,
    generation: u32,
}

impl Arrival {
    pub fn stage(&self) -> StageKind {
        match self.path {
            Path::FromPort | Path::Resubmit | Path::Recirculate => StageKind::Ingress,
            Path::Unicast | Path::Multicast | Path::CloneOfIngress | Path::CloneOfEgress => StageKind::Egress,
        }
    }

    fn onward(&self, path: Path) -> Self {
        Self { path, egress_port: PortId(0), instance: 0, class_of_service: 0, truncate_to: 0, ..*self }
    }
}

/// Everything that follows from one frame.
pub struct Journey<'a, 'p> {
    pub model: &'a mut Model<'p>,
    pub observer: &'a mut dyn Observer,
    pub outcome: Outcome,
    copies: u32,
}

impl<'a, 'p> Journey<'a, 'p> {
    pub fn new(model: &'a mut Model<'p>, observer: &'a mut dyn Observer) -> Self {
        Self { model, observer, outcome: Outcome::default(), copies: 0 }
    }

    pub fn travel(mut self, ingress_port: PortId, frame: &[u8]) -> Outcome {
        let arrival = Arrival {
            path: Path::FromPort,
            ingress_port,
            egress_port: PortId(0),
            instance: 0,
            class_of_service: 0,
            truncate_to: 0,
            passes: 0,
            generation: 0,
        };
        let vars = vec![Value::default(); self.model.program.vars.len()];
        self.follow(self.stage(arrival, Frame::new(frame.to_vec()), vars));
        self.outcome
    }

    fn stage(&self, arrival: Arrival, frame: Frame, vars: Vec<Value>) -> Stage<'p> {
        Stage::new(self.model.program, arrival, frame, vars, !self.model.ports.contains(&ports::PASS_ON))
    }

    fn next_stage(&self, from: &Stage<'p>, arrival: Arrival, carry: &Carry) -> Stage<'p> {
        self.stage(arrival, from.frame.handed_on(carry.cursor), from.carried(carry))
    }

    fn follow(&mut self, first: Stage<'p>) {
        let mut next = Some(first);
        while let Some(mut stage) = next {
            let Arrival { path, egress_port, instance, .. } = stage.arrival;
            let (kind, frame) = (stage.arrival.stage(), stage.frame.bytes());
            self.observer.observe(Event::StageBegan { stage: kind, path, egress_port, instance, frame });
            next = stage.run(self).and_then(|verdict| self.obey(&stage, verdict));
            self.observer.observe(Event::StageEnded);
        }
    }

    /// Gives the stage that the frame goes to next, if it goes to one.
    fn obey(&mut self, stage: &Stage<'p>, verdict: &Verdict) -> Option<Stage<'p>> {
        let arrival = stage.arrival;
        match verdict {
            Verdict::Consume => {}
            Verdict::Drop(DropReason::Program) => self.discard(DropCause::Program),
            Verdict::Drop(DropReason::Assertion) => self.discard(DropCause::Assertion),
            Verdict::PassOn { .. } if arrival.generation > 0 => self.discard(DropCause::NoPort),
            Verdict::PassOn { skip } => {
                self.leave(stage, Destination::PassOn { skip: stage.number(skip) as u8 }, 0);
            }
            Verdict::Send { port, class_of_service } => match self.destination(PortId(stage.number(port))) {
                Some(Destination::Port(port)) if self.exceeds_mtu(stage.frame.bytes(), port) => {
                    self.discard(DropCause::Mtu);
                }
                Some(destination) => self.leave(stage, destination, stage.number(class_of_service) as u8),
                None => self.miss_port(PortId(stage.number(port))),
            },
            Verdict::Egress { port, class_of_service, carry } => {
                let egress_port = PortId(stage.number(port));
                if self.has_egress(egress_port) {
                    let class_of_service = stage.number(class_of_service) as u8;
                    let arrival = Arrival { egress_port, class_of_service, ..arrival.onward(Path::Unicast) };
                    return Some(self.next_stage(stage, arrival, carry));
                }
                self.miss_port(egress_port);
            }
            Verdict::Resubmit(carry) => return self.another_pass(stage, Path::Resubmit, carry),
            Verdict::Recirculate(carry) => return self.another_pass(stage, Path::Recirculate, carry),
        }
        None
    }

    fn another_pass(&mut self, stage: &Stage<'p>, path: Path, carry: &Carry) -> Option<Stage<'p>> {
        if stage.arrival.passes == MAX_PASSES {
            self.discard(DropCause::Loop);
            return None;
        }
        let arrival = Arrival { passes: stage.arrival.passes + 1, ..stage.arrival.onward(path) };
        Some(self.next_stage(stage, arrival, carry))
    }

    pub fn replicate(&mut self, stage: &Stage<'p>, copies: &Copies, carry: &Carry) {
        let (template, mut replicas) = self.replicas(stage, copies);
        replicas.retain(|replica| self.has_egress(replica.port));
        for Replica { port, instance } in replicas {
            if template.generation == MAX_REPLICATION_DEPTH || self.copies == MAX_COPIES {
                return self.discard(DropCause::Loop);
            }
            self.copies += 1;
            let arrival =
                Arrival { egress_port: port, instance, generation: template.generation + 1, ..template };
            self.follow(self.next_stage(stage, arrival, carry));
        }
    }

    /// Where copies go, and what all of them are told.
    fn replicas(&self, stage: &Stage<'p>, copies: &Copies) -> (Arrival, Vec<Replica>) {
        let (state, arrival) = (&self.model.state, stage.arrival);
        let multicast = |class_of_service| Arrival {
            class_of_service: stage.number(class_of_service) as u8,
            ..arrival.onward(Path::Multicast)
        };
        match copies {
            Copies::Session(id) => {
                let session =
                    state.clone_sessions.get(&SessionId(stage.number(id))).cloned().unwrap_or_default();
                let path = match arrival.stage() {
                    StageKind::Ingress => Path::CloneOfIngress,
                    StageKind::Egress => Path::CloneOfEgress,
                };
                let (class_of_service, truncate_to) = (session.class_of_service, session.truncate_bytes);
                (Arrival { class_of_service, truncate_to, ..arrival.onward(path) }, session.replicas)
            }
            Copies::Multicast { group, class_of_service } => {
                let replicas = state.multicast_groups.get(&MulticastId(stage.number(group)));
                (multicast(class_of_service), replicas.cloned().unwrap_or_default())
            }
            Copies::Flood { class_of_service } => {
                let others = self.model.ports.iter().filter(|&&port| port != arrival.ingress_port);
                (multicast(class_of_service), others.map(|&port| Replica { port, instance: 0 }).collect())
            }
        }
    }

    fn destination(&self, port: PortId) -> Option<Destination> {
        if self.model.ports.contains(&port) {
            return Some(Destination::Port(port));
        }
        (port == ports::CPU).then_some(Destination::Controller)
    }

    /// Neither the Ethernet header nor a VLAN tag counts.
    fn exceeds_mtu(&self, frame: &[u8], port: PortId) -> bool {
        let is_tagged = matches!(frame.get(12..14), Some([0x81, 0x00] | [0x88, 0xa8]));
        let link_bytes = if is_tagged { 18 } else { 14 };
        self.model.mtus.get(&port).is_some_and(|&mtu| frame.len() > mtu as usize + link_bytes)
    }

    fn has_egress(&self, port: PortId) -> bool {
        port == ports::RECIRCULATE || self.destination(port).is_some()
    }

    fn leave(&mut self, stage: &Stage<'p>, destination: Destination, class_of_service: u8) {
        let output = Output { destination, class_of_service, frame: stage.frame.bytes().to_vec() };
        self.observer.observe(Event::Left(&output));
        self.outcome.outputs.push(output);
    }

    fn miss_port(&mut self, port: PortId) {
        self.outcome.missing_ports.push(port);
        self.discard(DropCause::NoPort);
    }

    fn discard(&mut self, cause: DropCause) {
        self.observer.observe(Event::Dropped(cause));
        self.outcome.drops.push(cause);
    }
}
