//! v1model, as bmv2's `simple_switch` runs it.
//!
//! The frame is deparsed only once, so egress inherits the headers and the parser's cursor.
//!
//! ```text
//! V1Switch(parser, verify_checksum, ingress, egress, compute_checksum, deparser)
//!
//! ingress:  parser;  verify_checksum;  ingress
//!           clone and resubmit, if they were asked for
//!           multicast, flood, drop (egress_spec 511), pass on, bypass egress, or go to egress
//! egress:   for a clone from ingress: parser;  verify_checksum
//!           egress
//!           clone and drop, if they were asked for
//!           compute_checksum;  deparser;  deparse
//!           recirculate or send
//! ```
//!
//! `clone`, `resubmit` and `recirculate` each set a *request* variable, whose value says which metadata
//! to preserve:
//!
//! ```text
//! 0            not asked for
//! 1            preserve nothing
//! 256 + n      the fields annotated with @field_list(n)
//! 512 + n      the fields that the call itself lists, which are `explicit_fields[n]`
//! ```

use std::collections::BTreeSet;
use std::rc::Rc;

use p4k_artifact::ports::{CPU, FLOOD, V1MODEL_CPU};
use p4k_ir::{BinaryOp, Carry, Copies, DropReason, Expr, Input, Op, Path, QueueMeasure, VarId, Verdict};

use super::BlockArg::{Data, PacketIn, PacketOut};
use super::{PortMap, carry, input, misdeclared, packet_path_is};
use crate::hir::{self, Call};
use crate::lower::Lowerer;
use crate::lower::builder::Builder;
use crate::lower::externs::Operands;
use crate::lower::objects::Algorithm;
use crate::lower::value::{BlockInstance, Slot, Value};
use crate::problem::{Result, unsupported};
use crate::scalar::{equal, equals_number, not, or, resize, select};
use crate::source::Span;
use crate::types::{Field, Type};

const DROP_PORT: u32 = 511;
const FLOOD_PORT: u32 = 509;
const PRESERVE_NOTHING: u32 = 1;
const PRESERVE_FIELD_LIST: u32 = 256;
const PRESERVE_EXPLICIT: u32 = 512;

#[derive(Clone)]
pub struct Requests {
    standard: Slot,
    metadata: Slot,
    // The request variables.
    clone: VarId,
    resubmit: VarId,
    recirculate: VarId,

    session: VarId,
    truncate_to: VarId,
    /// Each request variable with each value that the code lowered so far assigns to it.
    assigned: BTreeSet<(VarId, u32)>,
    explicit_fields: Vec<Vec<VarId>>,
}

struct Switch<'a> {
    parser: &'a BlockInstance,
    verify_checksum: &'a BlockInstance,
    ingress: &'a BlockInstance,
    egress: &'a BlockInstance,
    compute_checksum: &'a BlockInstance,
    deparser: &'a BlockInstance,
    headers: Slot,
    requests: Requests,
    ports: PortMap,
}

/// The fields that are annotated with a request's field list.
fn field_list_slots(slot: &Slot, request: u32) -> Vec<Slot> {
    let Type::Record(record) = &slot.ty else { return Vec::new() };
    let is_listed = |field: &Field| {
        request >= PRESERVE_FIELD_LIST && field.field_lists.contains(&(request - PRESERVE_FIELD_LIST).into())
    };

    let fields = record.fields.iter().zip(slot.components());
    fields
        .flat_map(
            |(field, slot)| if is_listed(field) { vec![slot] } else { field_list_slots(&slot, request) },
        )
        .collect()
}

impl Requests {
    /// The request value that preserves `vars`, or `None` unless they are all metadata.
    fn request_for_fields(&mut self, vars: Vec<VarId>) -> Option<u32> {
        let known: BTreeSet<VarId> = self.metadata.vars().chain(self.standard.vars()).collect();
        if !vars.iter().all(|var| known.contains(var)) {
            return None;
        }

        let position = self.explicit_fields.iter().position(|fields| *fields == vars).unwrap_or_else(|| {
            self.explicit_fields.push(vars);
            self.explicit_fields.len() - 1
        });
        u16::try_from(PRESERVE_EXPLICIT as usize + position).ok().map(u32::from)
    }
}

impl Lowerer<'_> {
    pub(super) fn v1model_ports(&self) -> PortMap {
        let chosen = self.checked.constants.get("__p4k_cpu_port").and_then(|constant| constant.number());
        let cpu_port = chosen.and_then(|number| u32::try_from(number).ok()).unwrap_or(V1MODEL_CPU.0);

        // A program's own `v1model.p4` may have wider ports than the usual 9 bits.
        let standard = self.requests.v1model.as_ref().map(|requests| &requests.standard);
        let width = standard.and_then(|standard| standard.field("ingress_port")?.ty.scalar_width());
        PortMap::new(width.unwrap_or(0).max(9), vec![(cpu_port, CPU), (FLOOD_PORT, FLOOD)])
    }

    pub(super) fn v1model(&mut self, blocks: &[Rc<BlockInstance>], span: Span) -> Result<()> {
        let [parser, verify_checksum, ingress, egress, compute_checksum, deparser] = blocks else {
            return Err(misdeclared(span));
        };

        let requests = Requests {
            standard: self.slot_for(parser, 3)?,
            metadata: self.slot_for(parser, 2)?,
            clone: self.code.var("clone", 16),
            resubmit: self.code.var("resubmit", 16),
            recirculate: self.code.var("recirculate", 16),
            session: self.code.var("clone_session", 32),
            truncate_to: self.code.var("truncate_to", 32),
            assigned: BTreeSet::new(),
            explicit_fields: Vec::new(),
        };
        self.requests.v1model = Some(requests.clone());

        let switch = Switch {
            parser,
            verify_checksum,
            ingress,
            egress,
            compute_checksum,
            deparser,
            headers: self.headers_for(parser, deparser)?,
            requests,
            ports: self.v1model_ports(),
        };

        self.code.program.ingress = self.stage(|lowerer| lowerer.v1model_ingress(&switch))?;
        self.requests.is_in_egress = true;
        self.code.program.egress = self.stage(|lowerer| lowerer.v1model_egress(&switch))?;
        Ok(())
    }

    /// The values that a request variable can have, other than zero.
    fn request_values(&self, request: VarId) -> Vec<u32> {
        let assigned = self.requests.v1model.iter().flat_map(|requests| &requests.assigned);
        assigned.filter(|(var, _)| *var == request).map(|(_, value)| *value).collect()
    }

    fn record_request(&mut self, request: VarId, value: u32) {
        if let Some(requests) = &mut self.requests.v1model {
            requests.assigned.insert((request, value));
        }
    }

    fn preserved(&self, request: u32) -> Carry {
        let Some(requests) = &self.requests.v1model else { return Carry::default() };
        match request.checked_sub(PRESERVE_EXPLICIT) {
            Some(position) => {
                Carry { vars: requests.explicit_fields[position as usize].clone(), cursor: false }
            }
            None => carry(&field_list_slots(&requests.metadata, request)),
        }
    }

    /// Runs `then` if the request was made, with the metadata that it preserves.
    fn on_request(&mut self, request: VarId, mut then: impl FnMut(&mut Builder, Carry)) {
        for value in self.request_values(request) {
            let is_made = equals_number(&self.code.read(request), value);
            let preserved = self.preserved(value);
            self.code.when(is_made, |code| then(code, preserved));
        }
    }

    fn microseconds(&mut self) -> Expr {
        self.code.op_result("now", 64, Op::Now).binary(BinaryOp::Div, Expr::constant(64, 1000u32))
    }

    fn v1model_parse(&mut self, switch: &Switch) -> Result<()> {
        let Switch { headers, requests: Requests { standard, metadata, .. }, .. } = switch;
        self.set_field(standard, "ingress_port", switch.ports.to_program(input(Input::IngressPort)));
        self.set_field(standard, "packet_length", input(Input::FrameLength));

        let error = self.parse(|lowerer| {
            lowerer.run_block(switch.parser, &[PacketIn, Data(headers), Data(metadata), Data(standard)])
        })?;
        self.set_field(standard, "parser_error", error);

        self.run_block(switch.verify_checksum, &[Data(headers), Data(metadata)])
    }

    fn v1model_deparse(&mut self, switch: &Switch) -> Result<()> {
        self.run_block(switch.compute_checksum, &[Data(&switch.headers), Data(&switch.requests.metadata)])?;
        self.run_block(switch.deparser, &[PacketOut, Data(&switch.headers)])?;
        self.code.op(Op::Deparse);
        if !self.request_values(switch.requests.truncate_to).is_empty() {
            self.code.op(Op::Truncate(self.code.read(switch.requests.truncate_to)));
        }
        Ok(())
    }

    /// Sets `instance_type` to bmv2's number for the packet's path, or to 0 for a path that is not listed.
    fn set_instance_type(&mut self, standard: &Slot, types: &[(Path, u32)]) {
        let value = types.iter().fold(Expr::zero(32), |other, (path, number)| {
            select(packet_path_is(*path), Expr::constant(32, *number), other)
        });
        self.set_field(standard, "instance_type", value);
    }

    fn v1model_ingress(&mut self, switch: &Switch) -> Result<()> {
        let Switch { headers, requests, .. } = switch;
        let Requests { standard, metadata, .. } = requests;

        self.set_instance_type(standard, &[(Path::Recirculate, 4), (Path::Resubmit, 6)]);
        let now = self.microseconds();
        self.set_field(standard, "ingress_global_timestamp", now);

        self.watch_destination(standard, &[("egress_spec", DROP_PORT.into()), ("mcast_grp", 0)]);
        self.code.marks.destinations.extend([(requests.resubmit, 0), (requests.recirculate, 0)]);
        self.v1model_parse(switch)?;
        self.run_block(switch.ingress, &[Data(headers), Data(metadata), Data(standard)])?;
        self.end_decision(switch.ingress);

        self.on_request(requests.clone, |code, mut carry| {
            carry.vars.push(requests.clone);
            code.op(Op::Replicate { copies: Copies::Session(code.read(requests.session)), carry });
        });
        self.on_request(requests.resubmit, |code, carry| code.verdict(Verdict::Resubmit(carry)));

        let mut everything = Carry { cursor: true, ..carry([headers, metadata, standard]) };
        everything.vars.extend([requests.recirculate, requests.truncate_to]);
        let specified = self.get_field(standard, "egress_spec", 32);
        let class_of_service = self.get_field(standard, "priority", 8);
        let port = self.code.atomize(switch.ports.to_p4k(specified.clone()));
        self.replicate(self.get_field(standard, "mcast_grp", 32), &port, &class_of_service, &everything);
        self.code.verdict_if(equals_number(&specified, DROP_PORT), Verdict::Drop(DropReason::Program));

        // A frame that skips egress must be deparsed here.
        self.when(or(self.passes_on(&port), self.requested(self.requests.bypass_egress, 1)), |lowerer| {
            lowerer.v1model_deparse(switch)?;
            lowerer.code.verdict_if(lowerer.passes_on(&port), lowerer.pass_on());
            lowerer
                .code
                .verdict(Verdict::Send { port: port.clone(), class_of_service: class_of_service.clone() });
            Ok(())
        })?;

        self.code.verdict(Verdict::Egress { port, class_of_service, carry: everything });
        Ok(())
    }

    /// A clone from ingress is parsed afresh, and then gets the fields that were preserved.
    fn v1model_reparse(&mut self, switch: &Switch) -> Result<()> {
        let request = switch.requests.clone;
        let mut saved = Vec::new();
        for value in self.request_values(request) {
            let vars = self.preserved(value).vars;
            let fields: Vec<_> =
                vars.into_iter().map(|var| (var, self.code.snapshot(self.code.read(var)))).collect();
            saved.push((value, fields));
        }

        self.v1model_parse(switch)?;

        for (value, fields) in saved {
            let is_made = equals_number(&self.code.read(request), value);
            self.code
                .when(is_made, |code| fields.into_iter().for_each(|(var, value)| code.assign(var, value)));
        }

        self.code.set(request, 0);
        Ok(())
    }

    /// Egress runs before the frame is queued, and not after as in bmv2. So it is told how long the frame will wait,
    /// and the depth at dequeuing is taken to be the present one.
    fn set_queueing_metadata(&mut self, standard: &Slot) {
        let [depth, delay] = [QueueMeasure::Depth, QueueMeasure::Delay].map(|measure| {
            self.code.op_result("queue", 32, |result| Op::Queue {
                port: input(Input::EgressPort),
                measure,
                result,
            })
        });
        let now = self.microseconds();
        let now = self.code.atomize(now);

        self.set_field(standard, "enq_qdepth", depth.clone());
        self.set_field(standard, "deq_qdepth", depth);
        self.set_field(standard, "deq_timedelta", delay.clone());
        self.set_field(standard, "enq_timestamp", now.clone());
        self.set_field(standard, "egress_global_timestamp", now.binary(BinaryOp::Add, resize(delay, 64)));
    }

    fn v1model_egress(&mut self, switch: &Switch) -> Result<()> {
        let Switch { headers, requests, .. } = switch;
        let Requests { standard, metadata, .. } = requests;

        let mut clones = !self.request_values(requests.clone).is_empty();
        if clones {
            self.when(packet_path_is(Path::CloneOfIngress), |lowerer| lowerer.v1model_reparse(switch))?;
        }

        // From here on, only the clones that egress asks for count.
        if let Some(recorded) = &mut self.requests.v1model {
            recorded.assigned.retain(|(var, _)| *var != requests.clone);
        }

        self.set_instance_type(
            standard,
            &[(Path::CloneOfIngress, 1), (Path::CloneOfEgress, 2), (Path::Multicast, 5)],
        );
        self.set_field(standard, "egress_port", switch.ports.to_program(input(Input::EgressPort)));
        self.set_field(standard, "egress_spec", Expr::zero(9));
        self.set_field(standard, "egress_rid", input(Input::Instance));
        self.set_field(standard, "packet_length", input(Input::FrameLength));
        self.set_queueing_metadata(standard);

        self.run_block(switch.egress, &[Data(headers), Data(metadata), Data(standard)])?;

        clones |= !self.request_values(requests.clone).is_empty();
        self.on_request(requests.clone, |code, preserved| {
            let carry = Carry { vars: headers.vars().chain(preserved.vars).collect(), cursor: true };
            code.op(Op::Replicate { copies: Copies::Session(code.read(requests.session)), carry });
        });
        self.code.verdict_if(
            equals_number(&self.get_field(standard, "egress_spec", 32), DROP_PORT),
            Verdict::Drop(DropReason::Program),
        );

        self.v1model_deparse(switch)?;
        if clones {
            self.code.op(Op::Truncate(input(Input::TruncateTo)));
        }

        self.on_request(requests.recirculate, |code, carry| code.verdict(Verdict::Recirculate(carry)));
        self.code.verdict(Verdict::Send {
            port: input(Input::EgressPort),
            class_of_service: input(Input::ClassOfService),
        });
        Ok(())
    }

    /// The variables of a field, or of a list of fields.
    fn named_vars(&self, fields: &hir::Expr) -> Option<Vec<VarId>> {
        let hir::ExprKind::Aggregate(items) = &fields.kind else {
            return Some(self.fixed_slot(fields)?.vars().collect());
        };
        Some(items.iter().map(|(_, item)| self.named_vars(item)).collect::<Option<Vec<_>>>()?.concat())
    }

    /// Lowers a call that sets a request variable. `list` is the position of the argument that says what to
    /// preserve.
    fn request(
        &mut self,
        var: VarId,
        name: &str,
        call: &Call,
        args: &Operands,
        list: usize,
    ) -> Result<Value> {
        let value = if name.ends_with("_preserving_field_list") {
            PRESERVE_FIELD_LIST + args.constant(list)?.min(u8::MAX.into()) as u32
        } else if args.leaves(list).is_ok_and(|leaves| !leaves.is_empty()) {
            let fields = call.args.iter().find(|arg| arg.position == list);
            let vars = fields.and_then(|fields| self.named_vars(&fields.value));
            let Some(value) = vars.and_then(|vars| self.requests.v1model.as_mut()?.request_for_fields(vars))
            else {
                unsupported!(
                    args.span,
                    "`{name}` can preserve only fields of the user's and the standard metadata"
                )
            };
            value
        } else {
            PRESERVE_NOTHING
        };

        self.code.set(var, value);
        self.record_request(var, value);
        Ok(Value::VOID)
    }

    pub(super) fn v1model_function(
        &mut self,
        name: &str,
        call: &Call,
        args: &Operands,
    ) -> Result<Option<Value>> {
        let Some(requests) = self.requests.v1model.clone() else { return Ok(None) };

        match name {
            "mark_to_drop" => {
                let standard =
                    if args.count() == 0 { Some(&requests.standard) } else { args.place(0)?.as_slot() };
                let standard = standard.ok_or_else(|| args.misdeclared())?;
                self.set_field(standard, "egress_spec", Expr::constant(9, DROP_PORT));
                self.set_field(standard, "mcast_grp", Expr::zero(16));
            }
            "clone" | "clone3" | "clone_preserving_field_list" => {
                self.code.assign(requests.session, args.bits(1)?);
                self.request(requests.clone, name, call, args, 2)?;
            }
            "resubmit" | "resubmit_preserving_field_list" => {
                return self.request(requests.resubmit, name, call, args, 0).map(Some);
            }
            "recirculate" | "recirculate_preserving_field_list" => {
                return self.request(requests.recirculate, name, call, args, 0).map(Some);
            }
            "truncate" => {
                self.code.assign(requests.truncate_to, args.bits(0)?);
                self.record_request(requests.truncate_to, PRESERVE_NOTHING);
            }
            "digest" => return self.digest_of(args, 1).map(Some),
            "random" => {
                let number = self.random(args.bits(1)?, args.bits(2)?);
                self.output_number(args, 0, number)?;
            }
            "hash" => {
                let hash = self.hash_of(Algorithm::of(args, 1)?, args, 3, false)?;
                let base = args.bits(2)?;
                let modulus = args.bits(4)?;
                let width = args.get(0)?.ty.scalar_width().unwrap_or(0);
                let number = self.in_range(hash, base, modulus, width);
                self.output_number(args, 0, number)?;
            }
            "verify_checksum"
            | "verify_checksum_with_payload"
            | "update_checksum"
            | "update_checksum_with_payload" => {
                self.when(args.condition(0)?, |lowerer| {
                    lowerer.v1model_checksum(name, args, &requests.standard)
                })?;
            }
            _ => return Ok(None),
        }
        Ok(Some(Value::VOID))
    }

    fn v1model_checksum(&mut self, name: &str, args: &Operands, standard: &Slot) -> Result<()> {
        let computed = self.hash_of(Algorithm::of(args, 3)?, args, 1, name.ends_with("_with_payload"))?;
        if name.starts_with("update") {
            return self.output_number(args, 2, computed).map(drop);
        }

        let given = args.bits(2)?;
        let is_wrong = not(equal(resize(computed, given.width), given));
        self.set_field(
            standard,
            "checksum_error",
            or(self.get_field(standard, "checksum_error", 1), is_wrong),
        );
        Ok(())
    }
}
