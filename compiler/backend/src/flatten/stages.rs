//! The ways into and out of a stage.

use std::collections::BTreeSet;
use std::sync::Arc;

use p4k_ir::{Carry, Copies, Expr, Input, Op, Path, Program, Stmt, VarId, Verdict};

use super::bridge::Bridge;
use super::{CarriedVars, EntryPoints, Flattener};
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

/// All the variables that any restart or copy carries. One that carries fewer passes zeros for the rest.
pub fn carried_vars(program: &Program) -> CarriedVars {
    let mut ingress = BTreeSet::new();
    let mut egress = BTreeSet::new();

    for stage in [&program.ingress, &program.egress] {
        Stmt::walk(stage, &mut |stmt| match stmt {
            Stmt::Verdict(Verdict::Resubmit(carry) | Verdict::Recirculate(carry)) => {
                ingress.extend(&carry.vars)
            }
            Stmt::Op(Op::Replicate { carry, .. }) => egress.extend(&carry.vars),
            _ => {}
        });
    }

    CarriedVars { ingress: ingress.into_iter().collect(), egress: egress.into_iter().collect() }
}

fn clones(program: &Program) -> bool {
    let mut found = false;
    for stage in [&program.ingress, &program.egress] {
        Stmt::walk(stage, &mut |stmt| {
            found |= matches!(stmt, Stmt::Op(Op::Replicate { copies: Copies::Session(_), .. }));
        });
    }
    found
}

fn path(path: Path) -> Expr {
    Expr::constant(Input::Path.width(), path as u8)
}

impl Flattener<'_> {
    /// Builds the entry points, and leaves the builder at the start of ingress.
    pub(super) fn enter(&mut self, entry_points: EntryPoints) {
        if entry_points.copies {
            let kind = self.out.graph.add_var(32);
            let arrival = self.out.graph.add_block();
            let copy = self.out.graph.add_block();
            self.out.push(Inst::new(Effect::Entry, Vec::new(), [kind]));
            self.out.finish(Exit::Switch(self.out.graph.read(kind), vec![arrival, copy]), copy);

            for input in COPY_INPUTS {
                // Only a clone session truncates, and a program that may truncate needs finished checksums.
                let is_zero = input == Input::TruncateTo && !clones(self.program);
                let value = if is_zero { Expr::zero(input.width()) } else { Expr::input(input) };
                self.out.assign(self.inputs[&input], value);
            }
            let restore = Inst::new(
                Effect::RestoreCarried(Stage::Egress),
                Vec::new(),
                self.carried_vars.egress.clone(),
            );
            self.out.push(restore);
            self.out.finish(Exit::Jump(self.egress), arrival);
        }

        if entry_points.restarts {
            self.out.assign(self.inputs[&Input::Path], Expr::input(Input::Path));
            let restore = Inst::new(
                Effect::RestoreCarried(Stage::Ingress),
                Vec::new(),
                self.carried_vars.ingress.clone(),
            );
            let is_restart = !Expr::input(Input::Path).equals(path(Path::FromPort));
            self.out.when(is_restart, |out| out.push(restore));
        }

        self.out.effect(Effect::NewStage(Arc::default()), Vec::new());
        self.read_frame_length(self.inputs[&Input::FrameLength]);
    }

    pub(super) fn verdict(&mut self, verdict: &Verdict, args: Vec<Expr>) {
        let end = match verdict {
            Verdict::Drop(reason) => End::Drop(*reason),
            Verdict::Consume => End::Consume,
            Verdict::PassOn { .. } => End::PassOn,
            Verdict::Send { .. } => {
                // A class of service is `skb->priority`, which XDP cannot set.
                let has_class = !args[1].clone().equals(Expr::zero(8));
                self.out.when(has_class, |out| out.effect(Effect::NeedsTc, Vec::new()));
                End::Send
            }
            Verdict::Egress { carry, .. } => return self.go_to_egress(carry, args),
            Verdict::Resubmit(carry) => {
                self.save_carried(Stage::Ingress, carry);
                End::Restart(Path::Resubmit)
            }
            Verdict::Recirculate(carry) => {
                self.save_carried(Stage::Ingress, carry);
                End::Restart(Path::Recirculate)
            }
        };

        self.out.leave(Exit::End(end, args));
    }

    pub(super) fn replicate(&mut self, copies: &Copies, carry: &Carry, args: Vec<Expr>) {
        let clone_path =
            if self.stage == Stage::Ingress { Path::CloneOfIngress } else { Path::CloneOfEgress };

        // The instruction always takes an id and a class of service, so a missing one is zero.
        let (effect, args) = match copies {
            Copies::Session(_) => {
                (Effect::Replicate(ReplicaKind::Session, clone_path), [args, vec![Expr::zero(8)]].concat())
            }
            Copies::Multicast { .. } => (Effect::Replicate(ReplicaKind::Multicast, Path::Multicast), args),
            Copies::Flood { .. } => (
                Effect::Replicate(ReplicaKind::Flood, Path::Multicast),
                [vec![Expr::zero(32)], args].concat(),
            ),
        };

        self.out.effect(Effect::NeedsTc, Vec::new());
        self.save_carried(Stage::Egress, carry);
        self.out.effect(effect, args);
    }

    /// Saves what `carry` names, for the later run that starts at `stage`.
    fn save_carried(&mut self, stage: Stage, carry: &Carry) {
        let bridged = self.bridge.iter().flat_map(Bridge::carried);
        let carried: BTreeSet<VarId> = carry.vars.iter().copied().chain(bridged).collect();

        let graph = &self.out.graph;
        let value = |var: &VarId| {
            if carried.contains(var) { graph.read(*var) } else { Expr::zero(graph.width(*var)) }
        };

        let values = self.carried_vars.of(stage).iter().map(value).collect();
        self.out.effect(Effect::SaveCarried(stage, self.kept_frame(carry)), values);
    }

    fn go_to_egress(&mut self, carry: &Carry, args: Vec<Expr>) {
        let port = self.out.snapshot(args[0].clone());
        let class_of_service = self.out.snapshot(args[1].clone());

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

    /// A segment keeps its place in the frame only if the cursor and all its fields are carried.
    fn kept_frame(&self, carry: &Carry) -> Arc<KeptFrame> {
        let mut other_vars: BTreeSet<VarId> = carry.vars.iter().copied().collect();
        let mut segments = Vec::new();

        for (id, segment) in (0..).map(p4k_ir::SegmentId).zip(&self.program.segments) {
            if carry.cursor && segment.fields.iter().all(|field| other_vars.contains(field)) {
                for field in &segment.fields {
                    other_vars.remove(field);
                }
                segments.push(id);
            }
        }

        Arc::new(KeptFrame { cursor: carry.cursor, segments, other_vars: other_vars.into_iter().collect() })
    }
}
