//! The ways into and out of a stage.

use std::collections::BTreeSet;
use std::sync::Arc;

use p4k_ir::{Carry, Copies, Expr, Input, Op, Path, Program, Stmt, VarId, Verdict};

use super::bridge::Bridge;
use super::{Entries, Flattener, Inherited};
use crate::graph::{Effect, End, Exit, Inst, KeptFrame, ReplicaKind, Stage};

const COPY_INPUTS: [Input; 5] =
    [Input::Path, Input::EgressPort, Input::Instance, Input::ClassOfService, Input::TruncateTo];
pub const STAGE_INPUTS: [Input; 6] = [
    Input::Path,
    Input::EgressPort,
    Input::Instance,
    Input::ClassOfService,
    Input::TruncateTo,
    Input::FrameLength,
];

/// Everything that any restart or copy carries. One that carries less passes zeros for the rest.
pub fn inherited(program: &Program) -> Inherited {
    let (mut ingress, mut egress) = (BTreeSet::new(), BTreeSet::new());
    for stage in [&program.ingress, &program.egress] {
        Stmt::walk(stage, &mut |stmt| match stmt {
            Stmt::Verdict(Verdict::Resubmit(carry) | Verdict::Recirculate(carry)) => {
                ingress.extend(&carry.vars)
            }
            Stmt::Op(Op::Replicate { carry, .. }) => egress.extend(&carry.vars),
            _ => {}
        });
    }
    Inherited { ingress: ingress.into_iter().collect(), egress: egress.into_iter().collect() }
}

fn path(path: Path) -> Expr {
    Expr::constant(Input::Path.width(), path as u8)
}

impl Flattener<'_> {
    /// Builds the entry, and leaves off at the start of ingress.
    pub(super) fn enter(&mut self, entries: Entries) {
        if entries.copies {
            let kind = self.out.graph.add_var(32);
            let (arrival, copy) = (self.out.graph.add_block(), self.out.graph.add_block());
            self.out.push(Inst::new(Effect::Entry, Vec::new(), [kind]));
            self.out.finish(Exit::Switch(self.out.graph.read(kind), vec![arrival, copy]), copy);
            for input in COPY_INPUTS {
                self.out.assign(self.inputs[&input], Expr::input(input));
            }
            self.out.push(Inst::new(
                Effect::Inherit(Stage::Egress),
                Vec::new(),
                self.inherited.egress.clone(),
            ));
            self.out.finish(Exit::Jump(self.egress), arrival);
        }
        if entries.restarts {
            self.out.assign(self.inputs[&Input::Path], Expr::input(Input::Path));
            let inherit =
                Inst::new(Effect::Inherit(Stage::Ingress), Vec::new(), self.inherited.ingress.clone());
            self.out.when(!Expr::input(Input::Path).equals(path(Path::FromPort)), |out| out.push(inherit));
        }
        self.out.effect(Effect::NewStage(Arc::default()), Vec::new());
        self.measure(self.inputs[&Input::FrameLength]);
    }

    pub(super) fn verdict(&mut self, verdict: &Verdict, args: Vec<Expr>) {
        let end = match verdict {
            Verdict::Drop(reason) => End::Drop(*reason),
            Verdict::Consume => End::Consume,
            Verdict::PassOn { .. } => End::PassOn,
            Verdict::Send { .. } => {
                self.out.when(!args[1].clone().equals(Expr::zero(8)), |out| {
                    out.effect(Effect::NeedsTc, Vec::new())
                });
                End::Send
            }
            Verdict::Egress { carry, .. } => return self.go_to_egress(carry, args),
            Verdict::Resubmit(carry) | Verdict::Recirculate(carry) => {
                self.bequeath(Stage::Ingress, carry);
                End::Restart(if matches!(verdict, Verdict::Resubmit(_)) {
                    Path::Resubmit
                } else {
                    Path::Recirculate
                })
            }
        };
        self.out.leave(Exit::End(end, args));
    }

    pub(super) fn replicate(&mut self, copies: &Copies, carry: &Carry, args: Vec<Expr>) {
        let clone = if self.stage == Stage::Ingress { Path::CloneOfIngress } else { Path::CloneOfEgress };
        let (effect, args) = match copies {
            Copies::Session(_) => {
                (Effect::Replicate(ReplicaKind::Session, clone), [args, vec![Expr::zero(8)]].concat())
            }
            Copies::Multicast { .. } => (Effect::Replicate(ReplicaKind::Multicast, Path::Multicast), args),
            Copies::Flood { .. } => (
                Effect::Replicate(ReplicaKind::Flood, Path::Multicast),
                [vec![Expr::zero(32)], args].concat(),
            ),
        };
        self.out.effect(Effect::NeedsTc, Vec::new());
        self.bequeath(Stage::Egress, carry);
        self.out.effect(effect, args);
    }

    fn bequeath(&mut self, stage: Stage, carry: &Carry) {
        let bridged = self.bridge.iter().flat_map(Bridge::carried);
        let carried: BTreeSet<VarId> = carry.vars.iter().copied().chain(bridged).collect();
        let graph = &self.out.graph;
        let value = |var: &VarId| {
            if carried.contains(var) { graph.read(*var) } else { Expr::zero(graph.width(*var)) }
        };
        let values = self.inherited.of(stage).iter().map(value).collect();
        self.out.effect(Effect::Bequeath(stage, self.kept_frame(carry)), values);
    }

    fn go_to_egress(&mut self, carry: &Carry, args: Vec<Expr>) {
        let (port, class_of_service) = (self.out.hold(args[0].clone()), self.out.hold(args[1].clone()));
        let no_port = self.out.graph.add_block();
        self.out.graph.blocks[no_port].exit = Exit::End(End::NoPort, Vec::new());
        self.out.push(Inst::new(Effect::RequirePort, vec![port.clone()], []).or_else(no_port));
        self.out.assign(self.inputs[&Input::Path], path(Path::Unicast));
        self.out.assign(self.inputs[&Input::EgressPort], port);
        self.out.assign(self.inputs[&Input::ClassOfService], class_of_service);

        let carried: BTreeSet<VarId> = carry.vars.iter().copied().collect();
        let cleared = (0..self.program.vars.len() as u32).map(VarId).filter(|var| !carried.contains(var));
        self.out.push(Inst::new(Effect::NewStage(self.kept_frame(carry)), Vec::new(), cleared));
        self.out.leave(Exit::Jump(self.egress));
    }

    fn kept_frame(&self, carry: &Carry) -> Arc<KeptFrame> {
        let mut loose: BTreeSet<VarId> = carry.vars.iter().copied().collect();
        let mut segments = Vec::new();
        for (id, segment) in (0..).map(p4k_ir::SegmentId).zip(&self.program.segments) {
            if carry.cursor && segment.fields.iter().all(|field| loose.contains(field)) {
                segment.fields.iter().for_each(|field| _ = loose.remove(field));
                segments.push(id);
            }
        }
        Arc::new(KeptFrame { cursor: carry.cursor, segments, loose: loose.into_iter().collect() })
    }
}
