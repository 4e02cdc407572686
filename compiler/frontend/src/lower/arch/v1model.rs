//! v1model, as bmv2's `simple_switch` runs it. The frame is deparsed only once, so egress inherits the
//! headers and the cursor.

use std::collections::BTreeSet;
use std::rc::Rc;

use p4k_artifact::PortId;
use p4k_artifact::ports::{CPU, FLOOD};
use p4k_ir::{BinaryOp, Carry, Copies, DropReason, Expr, Input, Op, Path, VarId, Verdict};

use super::Given::{Data, PacketIn, PacketOut};
use super::{Ports, came_by, carry, input, misdeclared};
use crate::hir::{self, Call};
use crate::lower::Lowerer;
use crate::lower::builder::Builder;
use crate::lower::externs::{Algorithm, Operands};
use crate::lower::value::{BlockInstance, Slot, Value};
use crate::problem::{Result, unsupported};
use crate::scalar::{equal, equals_number, not, or, resize, select};
use crate::source::Span;
use crate::types::Type;

const DROP_PORT: u32 = 511;
const SPECIAL_PORTS: [(u32, PortId); 2] = [(510, CPU), (509, FLOOD)];
/// What a request holds for a call that preserves nothing. One that names list n holds `LISTED + n`.
const UNLISTED: u32 = 1;
const LISTED: u32 = 256;
/// A call that names its fields itself holds this plus their position in `Requests::given`.
const GIVEN: u32 = 512;

#[derive(Clone)]
pub struct Requests {
    standard: Slot,
    metadata: Slot,
    /// These three are zero until they are asked for.
    clone: VarId,
    resubmit: VarId,
    recirculate: VarId,
    session: VarId,
    truncate_to: VarId,
    /// Each value that a request's variable is given.
    made: BTreeSet<(VarId, u32)>,
    given: Vec<Vec<VarId>>,
}

struct Switch<'a> {
    blocks: [&'a BlockInstance; 6],
    headers: Slot,
    requests: Requests,
    ports: Ports,
}

/// The fields that are annotated with a request's field list.
fn listed(slot: &Slot, request: u32) -> Vec<Slot> {
    let Type::Record(record) = &slot.ty else { return Vec::new() };
    let is_listed = |field: &crate::types::Field| {
        request >= LISTED && field.field_lists.contains(&(request - LISTED).into())
    };
    let fields = record.fields.iter().zip(slot.components());
    fields
        .flat_map(|(field, slot)| if is_listed(field) { vec![slot] } else { listed(&slot, request) })
        .collect()
}

impl Requests {
    /// The request that preserves `vars`, if they are all metadata.
    fn give(&mut self, vars: Vec<VarId>) -> Option<u32> {
        let known: BTreeSet<VarId> = self.metadata.vars().chain(self.standard.vars()).collect();
        if !vars.iter().all(|var| known.contains(var)) {
            return None;
        }
        let position = self.given.iter().position(|given| *given == vars).unwrap_or_else(|| {
            self.given.push(vars);
            self.given.len() - 1
        });
        u16::try_from(GIVEN as usize + position).ok().map(u32::from)
    }
}

pub fn ports() -> Ports {
    Ports::new(9, SPECIAL_PORTS.into())
}

impl Lowerer<'_> {
    pub(super) fn v1model(&mut self, blocks: &[Rc<BlockInstance>], span: Span) -> Result<()> {
        let [parser, verifier, ingress, egress, updater, deparser] = blocks else {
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
            made: BTreeSet::new(),
            given: Vec::new(),
        };
        self.requests.v1model = Some(requests.clone());
        let switch = Switch {
            blocks: [parser, verifier, ingress, egress, updater, deparser],
            headers: self.slot_for(parser, 1)?,
            requests,
            ports: ports(),
        };
        self.code.program.ingress = self.stage(|lowerer| lowerer.v1model_ingress(&switch))?;
        self.requests.is_in_egress = true;
        self.code.program.egress = self.stage(|lowerer| lowerer.v1model_egress(&switch))?;
        Ok(())
    }

    fn made(&self, request: VarId) -> Vec<u32> {
        let made = self.requests.v1model.iter().flat_map(|requests| &requests.made);
        made.filter(|(var, _)| *var == request).map(|(_, value)| *value).collect()
    }

    fn preserved(&self, request: u32) -> Carry {
        let Some(requests) = &self.requests.v1model else { return Carry::default() };
        match request.checked_sub(GIVEN) {
            Some(position) => Carry { vars: requests.given[position as usize].clone(), cursor: false },
            None => carry(&listed(&requests.metadata, request)),
        }
    }

    /// Runs `then` if the request was made, with the metadata that it preserves.
    fn on_request(&mut self, request: VarId, mut then: impl FnMut(&mut Builder, Carry)) {
        for value in self.made(request) {
            let (is_made, preserved) =
                (equals_number(&self.code.read(request), value), self.preserved(value));
            self.code.when(is_made, |code| then(code, preserved));
        }
    }

    fn microseconds(&mut self) -> Expr {
        self.code.produce("now", 64, Op::Now).binary(BinaryOp::Div, Expr::constant(64, 1000u32))
    }

    fn v1model_parse(&mut self, switch: &Switch) -> Result<()> {
        let Switch { headers, requests: Requests { standard, metadata, .. }, .. } = switch;
        self.put(standard, "ingress_port", switch.ports.to_program(input(Input::IngressPort)));
        self.put(standard, "packet_length", input(Input::FrameLength));
        let error = self.parse(|lowerer| {
            lowerer.run(switch.blocks[0], &[PacketIn, Data(headers), Data(metadata), Data(standard)])
        })?;
        self.put(standard, "parser_error", error);
        self.run(switch.blocks[1], &[Data(headers), Data(metadata)])
    }

    fn v1model_deparse(&mut self, switch: &Switch) -> Result<()> {
        self.run(switch.blocks[4], &[Data(&switch.headers), Data(&switch.requests.metadata)])?;
        self.run(switch.blocks[5], &[PacketOut, Data(&switch.headers)])?;
        self.code.op(Op::Deparse);
        if !self.made(switch.requests.truncate_to).is_empty() {
            self.code.op(Op::Truncate(self.code.read(switch.requests.truncate_to)));
        }
        Ok(())
    }

    fn put_instance_type(&mut self, standard: &Slot, types: &[(Path, u32)]) {
        let value = types.iter().fold(Expr::zero(32), |other, (path, number)| {
            select(came_by(*path), Expr::constant(32, *number), other)
        });
        self.put(standard, "instance_type", value);
    }

    fn v1model_ingress(&mut self, switch: &Switch) -> Result<()> {
        let Switch { headers, requests, .. } = switch;
        let Requests { standard, metadata, .. } = requests;
        self.put_instance_type(standard, &[(Path::Recirculate, 4), (Path::Resubmit, 6)]);
        let now = self.microseconds();
        self.put(standard, "ingress_global_timestamp", now);
        self.v1model_parse(switch)?;
        self.run(switch.blocks[2], &[Data(headers), Data(metadata), Data(standard)])?;

        self.on_request(requests.clone, |code, mut carry| {
            carry.vars.push(requests.clone);
            code.op(Op::Replicate { copies: Copies::Session(code.read(requests.session)), carry });
        });
        self.on_request(requests.resubmit, |code, carry| code.verdict(Verdict::Resubmit(carry)));
        let mut everything = Carry { cursor: true, ..carry([headers, metadata, standard]) };
        everything.vars.extend([requests.recirculate, requests.truncate_to]);
        let (specified, class_of_service) =
            (self.get(standard, "egress_spec", 32), self.get(standard, "priority", 8));
        let port = self.code.simple(switch.ports.to_ours(specified.clone()));
        self.replicate(self.get(standard, "mcast_grp", 32), &port, &class_of_service, &everything);
        self.code.verdict_if(equals_number(&specified, DROP_PORT), Verdict::Drop(DropReason::Program));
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
        for value in self.made(request) {
            let vars = self.preserved(value).vars;
            saved.push((
                value,
                vars.into_iter()
                    .map(|var| (var, self.code.snapshot(self.code.read(var))))
                    .collect::<Vec<_>>(),
            ));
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

    fn v1model_egress(&mut self, switch: &Switch) -> Result<()> {
        let Switch { headers, requests, .. } = switch;
        let Requests { standard, metadata, .. } = requests;
        let mut clones = !self.made(requests.clone).is_empty();
        if clones {
            self.when(came_by(Path::CloneOfIngress), |lowerer| lowerer.v1model_reparse(switch))?;
        }
        self.requests
            .v1model
            .iter_mut()
            .for_each(|requests| requests.made.retain(|(var, _)| *var != requests.clone));
        self.put_instance_type(
            standard,
            &[(Path::CloneOfIngress, 1), (Path::CloneOfEgress, 2), (Path::Multicast, 5)],
        );
        self.put(standard, "egress_port", switch.ports.to_program(input(Input::EgressPort)));
        self.put(standard, "egress_spec", Expr::zero(9));
        self.put(standard, "egress_rid", input(Input::Instance));
        self.put(standard, "packet_length", input(Input::FrameLength));
        let now = self.microseconds();
        let now = self.code.simple(now);
        self.put(standard, "enq_timestamp", now.clone());
        self.put(standard, "egress_global_timestamp", now);
        self.run(switch.blocks[3], &[Data(headers), Data(metadata), Data(standard)])?;

        clones |= !self.made(requests.clone).is_empty();
        self.on_request(requests.clone, |code, preserved| {
            let carry = Carry { vars: headers.vars().chain(preserved.vars).collect(), cursor: true };
            code.op(Op::Replicate { copies: Copies::Session(code.read(requests.session)), carry });
        });
        self.code.verdict_if(
            equals_number(&self.get(standard, "egress_spec", 32), DROP_PORT),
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

    /// `list` is the position of the argument that says what to preserve.
    fn request(
        &mut self,
        var: VarId,
        name: &str,
        call: &Call,
        args: &Operands,
        list: usize,
    ) -> Result<Value> {
        let value = if name.ends_with("_preserving_field_list") {
            LISTED + args.constant(list)?.min(u8::MAX.into()) as u32
        } else if args.leaves(list).is_ok_and(|leaves| !leaves.is_empty()) {
            let fields = call.args.iter().find(|arg| arg.position == list);
            let vars = fields.and_then(|fields| self.named_vars(&fields.value));
            let Some(value) = vars.and_then(|vars| self.requests.v1model.as_mut()?.give(vars)) else {
                unsupported!(
                    args.span,
                    "`{name}` can preserve only fields of the user's and the standard metadata"
                )
            };
            value
        } else {
            UNLISTED
        };
        self.code.set(var, value);
        self.requests.v1model.iter_mut().for_each(|requests| requests.made.extend([(var, value)]));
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
                self.put(standard, "egress_spec", Expr::constant(9, DROP_PORT));
                self.put(standard, "mcast_grp", Expr::zero(16));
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
                self.requests
                    .v1model
                    .iter_mut()
                    .for_each(|all| all.made.extend([(requests.truncate_to, UNLISTED)]));
            }
            "digest" => return self.digest_of(args, 1).map(Some),
            "random" => {
                let number = self.random(args.bits(1)?, args.bits(2)?);
                self.output_number(args, 0, number)?;
            }
            "hash" => {
                let hash = self.hash_of(Algorithm::of(args, 1)?, args, 3, false)?;
                let number = self.in_range(
                    hash,
                    args.bits(2)?,
                    args.bits(4)?,
                    args.get(0)?.ty.scalar_width().unwrap_or(0),
                );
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
        self.put(standard, "checksum_error", or(self.get(standard, "checksum_error", 1), is_wrong));
        Ok(())
    }
}
