//! A frame's way from stage to stage: verdicts, further passes and copies.

use p4k_artifact::state::Replica;
use p4k_artifact::{MulticastId, PortId, SessionId, Value, ports};
use p4k_ir::{Carry, Copies, DropReason, MAX_PASSES, MAX_REPLICATION_DEPTH, Path, Verdict};

use crate::arrival::Arrival;
use crate::frame::Frame;
use crate::observer::{Event, StageKind};
use crate::outcome::{Destination, DropCause, Outcome, Output};
use crate::run::PacketRun;
use crate::stage::Stage;

/// Copies multiply with each generation, so the limit on generations alone would not bound the model's time.
const MAX_COPIES: u32 = 1 << 16;

impl<'p> PacketRun<'_, 'p> {
    pub fn process(mut self, ingress_port: PortId, frame: &[u8]) -> Outcome {
        let vars = vec![Value::default(); self.model.program.vars.len()];
        let ingress = self.stage(Arrival::from_port(ingress_port), Frame::new(frame.to_vec()), vars);

        self.run_stages(ingress);
        self.outcome
    }

    fn stage(&self, arrival: Arrival, frame: Frame, vars: Vec<Value>) -> Stage<'p> {
        let zero_passes_on = !self.model.ports.contains(&ports::PASS_ON);
        Stage::new(self.model.program, arrival, frame, vars, zero_passes_on)
    }

    fn next_stage(&self, from: &Stage<'p>, arrival: Arrival, carry: &Carry) -> Stage<'p> {
        self.stage(arrival, from.frame.for_next_stage(carry.cursor), from.carried(carry))
    }

    /// Runs `first`, and each stage that the frame goes to after it.
    fn run_stages(&mut self, first: Stage<'p>) {
        let mut next = Some(first);
        while let Some(mut stage) = next {
            let Arrival { path, egress_port, instance, .. } = stage.arrival;
            let kind = stage.arrival.stage();
            let frame = stage.frame.bytes();
            self.observer.observe(Event::StageBegan { stage: kind, path, egress_port, instance, frame });

            next = stage.run(self).and_then(|verdict| self.apply_verdict(&stage, verdict));
            self.observer.observe(Event::StageEnded);
        }
    }

    /// Gives the stage that the frame goes to next, if it goes to one.
    fn apply_verdict(&mut self, stage: &Stage<'p>, verdict: &Verdict) -> Option<Stage<'p>> {
        let arrival = stage.arrival;
        match verdict {
            Verdict::Consume => {}
            Verdict::Drop(DropReason::Program) => self.discard(DropCause::Program),
            Verdict::Drop(DropReason::Assertion) => self.discard(DropCause::Assertion),
            Verdict::PassOn { .. } if arrival.generation > 0 => self.discard(DropCause::NoPort),
            Verdict::PassOn { skip } => {
                self.output(stage, Destination::PassOn { skip: stage.number(skip) as u8 }, 0);
            }
            Verdict::Send { port, class_of_service } => match self.destination(PortId(stage.number(port))) {
                Some(Destination::Port(port)) if self.exceeds_mtu(stage.frame.bytes(), port) => {
                    self.discard(DropCause::Mtu);
                }
                Some(destination) => self.output(stage, destination, stage.number(class_of_service) as u8),
                None => self.drop_at_missing_port(PortId(stage.number(port))),
            },
            Verdict::Egress { port, class_of_service, carry } => {
                let egress_port = PortId(stage.number(port));
                if self.has_egress(egress_port) {
                    let class_of_service = stage.number(class_of_service) as u8;
                    let arrival = Arrival { egress_port, class_of_service, ..arrival.onward(Path::Unicast) };
                    return Some(self.next_stage(stage, arrival, carry));
                }
                self.drop_at_missing_port(egress_port);
            }
            Verdict::Resubmit(carry) => return self.restart_ingress(stage, Path::Resubmit, carry),
            Verdict::Recirculate(carry) => return self.restart_ingress(stage, Path::Recirculate, carry),
        }
        None
    }

    fn restart_ingress(&mut self, stage: &Stage<'p>, path: Path, carry: &Carry) -> Option<Stage<'p>> {
        if stage.arrival.passes == MAX_PASSES {
            self.discard(DropCause::Loop);
            return None;
        }

        let arrival = Arrival { passes: stage.arrival.passes + 1, ..stage.arrival.onward(path) };
        Some(self.next_stage(stage, arrival, carry))
    }

    pub fn replicate(&mut self, stage: &Stage<'p>, copies: &Copies, carry: &Carry) {
        let (template, mut replicas) = self.replicas(stage, copies);
        for replica in &mut replicas {
            replica.port = self.model.program.interface.replica_port(replica.port);
        }
        replicas.retain(|replica| self.has_egress(replica.port));

        for Replica { port, instance } in replicas {
            if template.generation == MAX_REPLICATION_DEPTH || self.copies == MAX_COPIES {
                return self.discard(DropCause::Loop);
            }

            self.copies += 1;
            let arrival =
                Arrival { egress_port: port, instance, generation: template.generation + 1, ..template };
            self.run_stages(self.next_stage(stage, arrival, carry));
        }
    }

    /// Where copies go, and what all of them are told.
    fn replicas(&self, stage: &Stage<'p>, copies: &Copies) -> (Arrival, Vec<Replica>) {
        let state = &self.model.state;
        let arrival = stage.arrival;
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

                let template = Arrival {
                    class_of_service: session.class_of_service,
                    truncate_to: session.truncate_bytes,
                    ..arrival.onward(path)
                };
                (template, session.replicas)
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

    fn output(&mut self, stage: &Stage<'p>, destination: Destination, class_of_service: u8) {
        let output = Output { destination, class_of_service, frame: stage.frame.bytes().to_vec() };
        self.observer.observe(Event::Left(&output));
        self.outcome.outputs.push(output);
    }

    fn drop_at_missing_port(&mut self, port: PortId) {
        self.outcome.missing_ports.push(port);
        self.discard(DropCause::NoPort);
    }

    fn discard(&mut self, cause: DropCause) {
        self.observer.observe(Event::Dropped(cause));
        self.outcome.drops.push(cause);
    }
}
