//! The Portable Switch Architecture.

use std::rc::Rc;

use p4k_artifact::ports::{CPU, FLOOD, RECIRCULATE};
use p4k_ir::{Copies, DropReason, Expr, Input, Op, Path, Verdict};

use super::Given::{Data, PacketIn, PacketOut};
use super::{Ports, came_by, carry, input, misdeclared};
use crate::lower::Lowerer;
use crate::lower::externs::Operands;
use crate::lower::value::{BlockInstance, Slot, Value};
use crate::problem::Result;
use crate::scalar::{and, equals_number, not, or, resize, select};
use crate::source::Span;

/// The user's metadata that goes from one stage to another.
struct Bridged {
    normal: Slot,
    clone_i2e: Slot,
    clone_e2e: Slot,
    resubmit: Slot,
    recirculate: Slot,
}

impl Lowerer<'_> {
    pub(super) fn psa(&mut self, blocks: &[Rc<BlockInstance>], span: Span) -> Result<()> {
        let [parser, ingress, deparser, egress_parser, egress, egress_deparser] = blocks else {
            return Err(misdeclared(span));
        };
        let bridged = Bridged {
            clone_i2e: self.slot_for(deparser, 1)?,
            resubmit: self.slot_for(deparser, 2)?,
            normal: self.slot_for(deparser, 3)?,
            clone_e2e: self.slot_for(egress_deparser, 1)?,
            recirculate: self.slot_for(egress_deparser, 2)?,
        };
        let ports = self.psa_ports();
        self.code.program.ingress =
            self.stage(|lowerer| lowerer.psa_ingress([parser, ingress, deparser], &bridged, &ports))?;
        self.requests.is_in_egress = true;
        self.code.program.egress = self.stage(|lowerer| {
            lowerer.psa_egress([egress_parser, egress, egress_deparser], &bridged, &ports)
        })?;
        Ok(())
    }

    pub(super) fn psa_ports(&self) -> Ports {
        let width = self.checked.constants.get("PSA_PORT_CPU").and_then(|port| port.ty.scalar_width());
        self.ports(
            width,
            &[
                ("PSA_PORT_CPU", CPU),
                ("PSA_PORT_RECIRCULATE", RECIRCULATE),
                ("P4K_PORT_CPU", CPU),
                ("P4K_PORT_FLOOD", FLOOD),
            ],
        )
    }

    fn psa_ingress(
        &mut self,
        [parser, control, deparser]: [&BlockInstance; 3],
        bridged: &Bridged,
        ports: &Ports,
    ) -> Result<()> {
        let (headers, metadata, parser_input) =
            (self.slot_for(parser, 1)?, self.slot_for(parser, 2)?, self.slot_for(parser, 3)?);
        let (control_input, output) = (self.slot_for(control, 2)?, self.slot_for(control, 3)?);
        // A frame that is resubmitted after recirculation still comes from the recirculation port.
        let was_recirculated = self.code.var("was_recirculated", 1);
        self.code.assign(was_recirculated, or(self.code.read(was_recirculated), came_by(Path::Recirculate)));
        let port = select(
            self.code.read(was_recirculated),
            Expr::constant(32, RECIRCULATE.0),
            input(Input::IngressPort),
        );
        let port = ports.to_program(self.code.simple(port));
        let paths = [
            (came_by(Path::Resubmit), "RESUBMIT"),
            (came_by(Path::Recirculate), "RECIRCULATE"),
            (Expr::boolean(true), "NORMAL"),
        ];
        for each in [&parser_input, &control_input] {
            self.put(each, "ingress_port", port.clone());
            self.put_member(each, "packet_path", &paths);
        }
        let now = self.code.produce("now", 64, Op::Now);
        self.put(&control_input, "ingress_timestamp", now);

        let given = [
            PacketIn,
            Data(&headers),
            Data(&metadata),
            Data(&parser_input),
            Data(&bridged.resubmit),
            Data(&bridged.recirculate),
        ];
        let error = self.parse(|lowerer| lowerer.run(parser, &given))?;
        self.put(&control_input, "parser_error", error);
        self.put(&output, "drop", Expr::boolean(true));
        self.run(control, &[Data(&headers), Data(&metadata), Data(&control_input), Data(&output)])?;
        let Bridged { clone_i2e, resubmit, normal, .. } = bridged;
        self.run(
            deparser,
            &[
                PacketOut,
                Data(clone_i2e),
                Data(resubmit),
                Data(normal),
                Data(&headers),
                Data(&metadata),
                Data(&output),
            ],
        )?;

        self.psa_clone(&output, clone_i2e);
        self.code.verdict_if(self.get(&output, "drop", 1), Verdict::Drop(DropReason::Program));
        let mut resubmitted = carry([resubmit]);
        resubmitted.vars.push(was_recirculated);
        self.code.verdict_if(self.get(&output, "resubmit", 1), Verdict::Resubmit(resubmitted));
        self.code.op(Op::Deparse);

        let class_of_service = self.get(&output, "class_of_service", 8);
        let port = ports.to_ours(self.get(&output, "egress_port", 32));
        let port = self.code.simple(port);
        self.replicate(self.get(&output, "multicast_group", 32), &port, &class_of_service, &carry([normal]));
        self.code.verdict_if(self.passes_on(&port), self.pass_on());
        let bypasses =
            and(self.requested(self.requests.bypass_egress, 1), not(equals_number(&port, RECIRCULATE.0)));
        self.code.verdict_if(
            bypasses,
            Verdict::Send { port: port.clone(), class_of_service: class_of_service.clone() },
        );
        self.code.verdict(Verdict::Egress { port, class_of_service, carry: carry([normal]) });
        Ok(())
    }

    /// Ends the stage with a multicast if the group is not zero, or else with a flood if the port asks for one.
    pub(super) fn replicate(
        &mut self,
        group: Expr,
        port: &Expr,
        class_of_service: &Expr,
        carry: &p4k_ir::Carry,
    ) {
        let multicast = (
            not(equals_number(&group, 0u8)),
            Copies::Multicast { group, class_of_service: class_of_service.clone() },
        );
        let flood =
            (equals_number(port, FLOOD.0), Copies::Flood { class_of_service: class_of_service.clone() });
        for (is_wanted, copies) in [multicast, flood] {
            self.code.when(is_wanted, |code| {
                code.op(Op::Replicate { copies, carry: carry.clone() });
                code.verdict(Verdict::Consume);
            });
        }
    }

    fn psa_clone(&mut self, output: &Slot, metadata: &Slot) {
        let copies = Copies::Session(self.get(output, "clone_session_id", 32));
        self.code.when(self.get(output, "clone", 1), |code| {
            code.op(Op::Replicate { copies, carry: carry([metadata]) })
        });
    }

    fn psa_egress(
        &mut self,
        [parser, control, deparser]: [&BlockInstance; 3],
        bridged: &Bridged,
        ports: &Ports,
    ) -> Result<()> {
        let (headers, metadata, parser_input) =
            (self.slot_for(parser, 1)?, self.slot_for(parser, 2)?, self.slot_for(parser, 3)?);
        let (control_input, output, deparser_input) =
            (self.slot_for(control, 2)?, self.slot_for(control, 3)?, self.slot_for(deparser, 6)?);
        self.code.op(Op::Truncate(input(Input::TruncateTo)));
        let paths = [
            (came_by(Path::Multicast), "NORMAL_MULTICAST"),
            (came_by(Path::CloneOfIngress), "CLONE_I2E"),
            (came_by(Path::CloneOfEgress), "CLONE_E2E"),
            (Expr::boolean(true), "NORMAL_UNICAST"),
        ];
        for each in [&parser_input, &control_input, &deparser_input] {
            self.put(each, "egress_port", ports.to_program(input(Input::EgressPort)));
            self.put_member(each, "packet_path", &paths);
        }
        self.put(&control_input, "class_of_service", input(Input::ClassOfService));
        self.put(&control_input, "instance", input(Input::Instance));
        let now = self.code.produce("now", 64, Op::Now);
        self.put(&control_input, "egress_timestamp", now);

        let Bridged { normal, clone_i2e, clone_e2e, recirculate, .. } = bridged;
        let given = [
            PacketIn,
            Data(&headers),
            Data(&metadata),
            Data(&parser_input),
            Data(normal),
            Data(clone_i2e),
            Data(clone_e2e),
        ];
        let error = self.parse(|lowerer| lowerer.run(parser, &given))?;
        self.put(&control_input, "parser_error", error);
        self.run(control, &[Data(&headers), Data(&metadata), Data(&control_input), Data(&output)])?;
        self.run(
            deparser,
            &[
                PacketOut,
                Data(clone_e2e),
                Data(recirculate),
                Data(&headers),
                Data(&metadata),
                Data(&output),
                Data(&deparser_input),
            ],
        )?;

        self.code.op(Op::Deparse);
        self.psa_clone(&output, clone_e2e);
        self.code.verdict_if(self.get(&output, "drop", 1), Verdict::Drop(DropReason::Program));
        self.code.verdict_if(
            equals_number(&input(Input::EgressPort), RECIRCULATE.0),
            Verdict::Recirculate(carry([recirculate])),
        );
        self.code.verdict(Verdict::Send {
            port: input(Input::EgressPort),
            class_of_service: input(Input::ClassOfService),
        });
        Ok(())
    }

    /// The functions that tell a deparser which way the frame goes.
    pub(super) fn psa_function(&mut self, name: &str, args: &Operands) -> Result<Option<Value>> {
        let field = |position, name| {
            let crate::types::Type::Record(record) = &args.get(position)?.ty else {
                return Err(args.misdeclared());
            };
            let leaves = record.position(name).and_then(|at| args.get(position).ok()?.ty.component(at));
            leaves
                .and_then(|(_, range)| args.leaves(position).ok()?.get(range)?.first().cloned())
                .ok_or_else(|| args.misdeclared())
        };
        let flag = |name| field(0, name).map(|flag| resize(flag, 1));
        let holds = match name {
            "psa_clone_i2e" | "psa_clone_e2e" => flag("clone")?,
            "psa_resubmit" => and(not(flag("drop")?), flag("resubmit")?),
            "psa_normal" => and(not(flag("drop")?), not(flag("resubmit")?)),
            "psa_recirculate" => {
                let port = self.psa_ports().to_ours(resize(field(1, "egress_port")?, 32));
                and(not(flag("drop")?), equals_number(&port, RECIRCULATE.0))
            }
            _ => return Ok(None),
        };
        Ok(Some(Value::bits(holds)))
    }
}
