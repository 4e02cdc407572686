//! The Portable Switch Architecture (PSA). Ingress and egress each parse and deparse the frame.
//!
//! ```text
//! PSA_Switch(IngressPipeline(parser, control, deparser), …, EgressPipeline(parser, control, deparser), …)
//!
//! ingress:  parser;  control;  deparser
//!           if ostd.clone: replicate to the session
//!           if ostd.drop: drop
//!           if ostd.resubmit: resubmit
//!           deparse
//!           multicast, flood, pass on, bypass egress, or go to egress
//! egress:   parser;  control;  deparser;  deparse
//!           if ostd.clone: replicate to the session
//!           drop, recirculate or send
//! ```

use std::rc::Rc;

use p4k_artifact::ports::{CPU, FLOOD, RECIRCULATE};
use p4k_ir::{Copies, DropReason, Expr, Input, Op, Path, Verdict};

use super::BlockArg::{Data, PacketIn, PacketOut};
use super::{Blocks, PortMap, carry, input, misdeclared, packet_path_is};
use crate::lower::Lowerer;
use crate::lower::externs::Operands;
use crate::lower::value::{BlockInstance, Slot, Value};
use crate::problem::Result;
use crate::scalar::{and, equals_number, not, or, resize, select};
use crate::source::Span;
use crate::types::Type;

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

        let blocks = Blocks { parser, control: ingress, deparser };
        self.code.program.ingress = self.stage(|lowerer| lowerer.psa_ingress(blocks, &bridged, &ports))?;

        self.requests.is_in_egress = true;
        let blocks = Blocks { parser: egress_parser, control: egress, deparser: egress_deparser };
        self.code.program.egress = self.stage(|lowerer| lowerer.psa_egress(blocks, &bridged, &ports))?;

        Ok(())
    }

    pub(super) fn psa_ports(&self) -> PortMap {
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

    fn psa_ingress(&mut self, blocks: Blocks, bridged: &Bridged, ports: &PortMap) -> Result<()> {
        let Blocks { parser, control, deparser } = blocks;
        let headers = self.headers_for(parser, deparser)?;
        let metadata = self.slot_for(parser, 2)?;
        let parser_input = self.slot_for(parser, 3)?;
        let control_input = self.slot_for(control, 2)?;
        let output = self.slot_for(control, 3)?;

        // A frame that is resubmitted after recirculation still comes from the recirculation port.
        let was_recirculated = self.code.var("was_recirculated", 1);
        self.code.assign(
            was_recirculated,
            or(self.code.read(was_recirculated), packet_path_is(Path::Recirculate)),
        );
        let port = select(
            self.code.read(was_recirculated),
            Expr::constant(32, RECIRCULATE.0),
            input(Input::IngressPort),
        );
        let port = ports.to_program(self.code.atomize(port));

        let paths = [
            (packet_path_is(Path::Resubmit), "RESUBMIT"),
            (packet_path_is(Path::Recirculate), "RECIRCULATE"),
            (Expr::boolean(true), "NORMAL"),
        ];
        for each in [&parser_input, &control_input] {
            self.set_field(each, "ingress_port", port.clone());
            self.set_enum_field(each, "packet_path", &paths);
        }
        let now = self.code.op_result("now", 64, Op::Now);
        self.set_field(&control_input, "ingress_timestamp", now);

        let given = [
            PacketIn,
            Data(&headers),
            Data(&metadata),
            Data(&parser_input),
            Data(&bridged.resubmit),
            Data(&bridged.recirculate),
        ];
        let error = self.parse(|lowerer| lowerer.run_block(parser, &given))?;
        self.set_field(&control_input, "parser_error", error);

        // PSA drops a frame unless ingress says otherwise.
        self.set_field(&output, "drop", Expr::boolean(true));
        self.watch_destination(&output, &[("drop", 1), ("clone", 0)]);
        self.run_block(control, &[Data(&headers), Data(&metadata), Data(&control_input), Data(&output)])?;
        self.end_decision(control);

        let Bridged { clone_i2e, resubmit, normal, .. } = bridged;
        self.run_block(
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
        self.code.verdict_if(self.get_field(&output, "drop", 1), Verdict::Drop(DropReason::Program));
        let mut resubmitted = carry([resubmit]);
        resubmitted.vars.push(was_recirculated);
        self.code.verdict_if(self.get_field(&output, "resubmit", 1), Verdict::Resubmit(resubmitted));
        self.code.op(Op::Deparse);

        let class_of_service = self.get_field(&output, "class_of_service", 8);
        let port = ports.to_p4k(self.get_field(&output, "egress_port", 32));
        let port = self.code.atomize(port);
        self.replicate(
            self.get_field(&output, "multicast_group", 32),
            &port,
            &class_of_service,
            &carry([normal]),
        );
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

    fn psa_clone(&mut self, output: &Slot, metadata: &Slot) {
        let copies = Copies::Session(self.get_field(output, "clone_session_id", 32));
        self.code.when(self.get_field(output, "clone", 1), |code| {
            code.op(Op::Replicate { copies, carry: carry([metadata]) })
        });
    }

    fn psa_egress(&mut self, blocks: Blocks, bridged: &Bridged, ports: &PortMap) -> Result<()> {
        let Blocks { parser, control, deparser } = blocks;
        let headers = self.headers_for(parser, deparser)?;
        let metadata = self.slot_for(parser, 2)?;
        let parser_input = self.slot_for(parser, 3)?;
        let control_input = self.slot_for(control, 2)?;
        let output = self.slot_for(control, 3)?;
        let deparser_input = self.slot_for(deparser, 6)?;

        self.code.op(Op::Truncate(input(Input::TruncateTo)));
        let paths = [
            (packet_path_is(Path::Multicast), "NORMAL_MULTICAST"),
            (packet_path_is(Path::CloneOfIngress), "CLONE_I2E"),
            (packet_path_is(Path::CloneOfEgress), "CLONE_E2E"),
            (Expr::boolean(true), "NORMAL_UNICAST"),
        ];
        for each in [&parser_input, &control_input, &deparser_input] {
            self.set_field(each, "egress_port", ports.to_program(input(Input::EgressPort)));
            self.set_enum_field(each, "packet_path", &paths);
        }
        self.set_field(&control_input, "class_of_service", input(Input::ClassOfService));
        self.set_field(&control_input, "instance", input(Input::Instance));
        let now = self.code.op_result("now", 64, Op::Now);
        self.set_field(&control_input, "egress_timestamp", now);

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
        let error = self.parse(|lowerer| lowerer.run_block(parser, &given))?;
        self.set_field(&control_input, "parser_error", error);

        self.run_block(control, &[Data(&headers), Data(&metadata), Data(&control_input), Data(&output)])?;

        self.run_block(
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
        self.code.verdict_if(self.get_field(&output, "drop", 1), Verdict::Drop(DropReason::Program));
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
        let field = |position, name| argument_field(args, position, name);
        let flag = |name| field(0, name).map(|flag| resize(flag, 1));

        let holds = match name {
            "psa_clone_i2e" | "psa_clone_e2e" => flag("clone")?,
            "psa_resubmit" => and(not(flag("drop")?), flag("resubmit")?),
            "psa_normal" => and(not(flag("drop")?), not(flag("resubmit")?)),
            "psa_recirculate" => {
                let port = self.psa_ports().to_p4k(resize(field(1, "egress_port")?, 32));
                and(not(flag("drop")?), equals_number(&port, RECIRCULATE.0))
            }
            _ => return Ok(None),
        };
        Ok(Some(Value::bits(holds)))
    }
}

/// The field `name` of the struct that is the argument at `position`.
fn argument_field(args: &Operands, position: usize, name: &str) -> Result<Expr> {
    let ty = &args.get(position)?.ty;
    let Type::Record(record) = ty else { return Err(args.misdeclared()) };

    let component = record.position(name).and_then(|at| ty.component(at));
    let leaf = component.and_then(|(_, range)| args.leaves(position).ok()?.get(range)?.first().cloned());
    leaf.ok_or_else(|| args.misdeclared())
}
