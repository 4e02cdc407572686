//! The Portable NIC Architecture, with or without the pre-control of its early versions.

use std::rc::Rc;

use p4k_artifact::ActionId;
use p4k_artifact::interface::TableRole;
use p4k_artifact::ports::{CPU, FLOOD};
use p4k_ir::{BinaryOp, Carry, Copies, DropReason, Expr, Input, Op, Path, VarId, Verdict};

use super::Given::{Data, PacketIn, PacketOut};
use super::ports::is_from_host;
use super::{came_by, input, misdeclared};
use crate::lower::Lowerer;
use crate::lower::externs::Operands;
use crate::lower::leaves::member;
use crate::lower::tables::Applying;
use crate::lower::value::{BlockInstance, Slot, Value};
use crate::problem::{Result, bail, ensure};
use crate::scalar::{and, equal, equals_number, fold, less, not, resize, select};
use crate::source::Span;

const MIRROR_SLOTS: usize = 4;
/// The idle time of each expiry profile. Any other profile has the last.
const EXPIRY_SECONDS: [u64; 8] = [1, 10, 30, 60, 120, 300, 3_600, 43_200];

#[derive(Clone, Copy)]
pub struct Requests {
    /// A frame is dropped unless this is set.
    is_sent: VarId,
    port: VarId,
    recirculates: VarId,
    /// Whether each slot is in use, and its session.
    mirrors: [(VarId, VarId); MIRROR_SLOTS],
}

fn comes_from_host(port: Expr) -> Expr {
    let port = resize(port, 32);
    and(is_from_host(&port), less(port, Expr::constant(32, p4k_artifact::ports::RECIRCULATE.0), false))
}

impl Lowerer<'_> {
    pub(super) fn pna_ports(&self) -> super::Ports {
        self.ports(None, &[("PNA_PORT_CPU", CPU), ("P4K_PORT_FLOOD", FLOOD)])
    }

    pub(super) fn pna(&mut self, blocks: &[Rc<BlockInstance>], span: Span) -> Result<()> {
        let (parser, pre_control, control, deparser) = match blocks {
            [parser, pre_control, control, deparser] => (parser, Some(&**pre_control), control, deparser),
            [parser, control, deparser] => (parser, None, control, deparser),
            _ => return Err(misdeclared(span)),
        };
        let requests = Requests {
            is_sent: self.code.var("is_sent", 1),
            port: self.code.var("port", 32),
            recirculates: self.code.var("recirculates", 1),
            mirrors: [(); MIRROR_SLOTS]
                .map(|()| (self.code.var("mirrors", 1), self.code.var("mirror_session", 32))),
        };
        self.requests.pna = Some(requests);
        self.code.program.ingress =
            self.stage(|lowerer| lowerer.pna_main([parser, control, deparser], pre_control, requests))?;
        // Only copies come here, and nothing more is done to them.
        self.code.program.egress = self.stage(|lowerer| {
            lowerer.code.op(Op::Truncate(input(Input::TruncateTo)));
            lowerer.code.verdict(Verdict::Send {
                port: input(Input::EgressPort),
                class_of_service: input(Input::ClassOfService),
            });
            Ok(())
        })?;
        Ok(())
    }

    fn pna_input(&mut self, block: &BlockInstance, position: usize, pass: VarId) -> Result<Slot> {
        let metadata = self.slot_for(block, position)?;
        let port = input(Input::IngressPort);
        self.put(&metadata, "input_port", port.clone());
        self.put_member(
            &metadata,
            "direction",
            &[(comes_from_host(port), "HOST_TO_NET"), (Expr::boolean(true), "NET_TO_HOST")],
        );
        self.put(&metadata, "pass", self.code.read(pass));
        self.put(&metadata, "recirculated", came_by(Path::Recirculate));
        Ok(metadata)
    }

    fn pna_main(
        &mut self,
        [parser, control, deparser]: [&BlockInstance; 3],
        pre_control: Option<&BlockInstance>,
        requests: Requests,
    ) -> Result<()> {
        let (headers, metadata, output) =
            (self.slot_for(parser, 1)?, self.slot_for(parser, 2)?, self.slot_for(control, 3)?);
        let pass = self.code.var("pass", 8);
        let now = self.code.produce("now", 64, Op::Now);
        let parser_input = self.pna_input(parser, 3, pass)?;
        let error = self.parse(|lowerer| {
            lowerer.run(parser, &[PacketIn, Data(&headers), Data(&metadata), Data(&parser_input)])
        })?;
        if let Some(block) = pre_control {
            let (pre_input, pre_output) = (self.pna_input(block, 2, pass)?, self.slot_for(block, 3)?);
            self.put(&pre_input, "parser_error", error.clone());
            let own = [self.slot_for(block, 0)?, self.slot_for(block, 1)?];
            let shared = |position: usize, main| {
                if own[position].ty == Slot::clone(main).ty { main } else { &own[position] }
            };
            self.run(
                block,
                &[Data(shared(0, &headers)), Data(shared(1, &metadata)), Data(&pre_input), Data(&pre_output)],
            )?;
        }
        let control_input = self.pna_input(control, 2, pass)?;
        self.put(&control_input, "parser_error", error);
        self.put(&control_input, "timestamp", now);
        self.run(control, &[Data(&headers), Data(&metadata), Data(&control_input), Data(&output)])?;
        self.run(deparser, &[PacketOut, Data(&headers), Data(&metadata), Data(&output)])?;

        for (is_used, session) in requests.mirrors {
            self.code.when(self.code.read(is_used), |code| {
                code.op(Op::Replicate {
                    copies: Copies::Session(code.read(session)),
                    carry: Carry::default(),
                })
            });
        }
        let recirculates = self.code.read(requests.recirculates);
        self.code.verdict_if(
            and(not(self.code.read(requests.is_sent)), not(recirculates.clone())),
            Verdict::Drop(DropReason::Program),
        );
        self.code.op(Op::Deparse);
        self.code.when(recirculates, |code| {
            code.assign(pass, fold(code.read(pass).binary(BinaryOp::Add, Expr::constant(8, 1u8))));
            code.verdict(Verdict::Recirculate(Carry { vars: vec![pass], cursor: false }));
        });
        let port = self.pna_ports().to_ours(self.code.read(requests.port));
        let class_of_service = self.get(&output, "class_of_service", 8);
        self.replicate(Expr::zero(32), &port, &class_of_service, &Carry::default());
        self.code.verdict_if(self.passes_on(&port), self.pass_on());
        self.code.verdict(Verdict::Send { port, class_of_service });
        Ok(())
    }

    pub(super) fn pna_function(&mut self, name: &str, args: &Operands) -> Result<Option<Value>> {
        let Some(requests) = self.requests.pna else { return Ok(None) };
        match name {
            "drop_packet" => {
                [requests.is_sent, requests.recirculates].into_iter().for_each(|var| self.code.set(var, 0))
            }
            "send_to_port" => {
                self.code.set(requests.is_sent, 1);
                self.code.assign(requests.port, args.bits(0)?);
            }
            "recirculate" => self.code.set(requests.recirculates, 1),
            "mirror_packet" => {
                let (slot, wanted) = (resize(args.bits(0)?, MIRROR_SLOTS.ilog2()), args.bits(1)?);
                for (position, (is_used, session)) in requests.mirrors.into_iter().enumerate() {
                    self.code.when(equals_number(&slot, position), |code| {
                        code.set(is_used, 1);
                        code.assign(session, wanted.clone());
                    });
                }
            }
            "is_host_port" => return Ok(Some(Value::bits(comes_from_host(args.bits(0)?)))),
            "is_net_port" => return Ok(Some(Value::bits(not(comes_from_host(args.bits(0)?))))),
            "SelectByDirection" => {
                let direction = args.bits(0)?;
                let is_from_net = member(&args.get(0)?.ty, "NET_TO_HOST")
                    .map_or(resize(direction.clone(), 1), |inwards| equal(direction, inwards));
                let is_from_net = self.code.simple(is_from_net);
                let chosen = args
                    .leaves(1)?
                    .into_iter()
                    .zip(args.leaves(2)?)
                    .map(|(net, host)| select(is_from_net.clone(), net, host));
                return Ok(Some(self.snapshot(Value::Data(chosen.collect()))));
            }
            "allocate_flow_id" => return Ok(Some(args.result(self.code.produce("flow_id", 32, Op::Random)))),
            "add_entry" => return self.add_entry(Expr::boolean(true), args, 0).map(Some),
            "add_entry_if" => return self.add_entry(args.condition(0)?, args, 1).map(Some),
            "set_entry_expire_time" => self.set_expiry(Expr::boolean(true), args, 0)?,
            "set_entry_expire_time_if" => self.set_expiry(args.condition(0)?, args, 1)?,
            "update_expire_info" => self.set_expiry(and(args.condition(0)?, args.condition(1)?), args, 2)?,
            // Every hit restarts the timer.
            "restart_expire_timer" => {}
            _ => return Ok(None),
        }
        Ok(Some(Value::VOID))
    }

    /// The table whose action is running, if the data plane adds its entries.
    fn learning(&self) -> Option<Applying> {
        self.applying.clone().filter(|applying| {
            self.code.program.interface.tables[applying.table.id.index()].role == TableRole::Learning
        })
    }

    fn idle_ns(&mut self, applying: &Applying, profile: Expr) -> Expr {
        if !applying.table.expires {
            return Expr::zero(64);
        }
        let profile = self.code.simple(profile);
        let times = EXPIRY_SECONDS.map(|seconds| Expr::constant(64, seconds * 1_000_000_000));
        let last = times[times.len() - 1].clone();
        let time = times
            .into_iter()
            .enumerate()
            .fold(last, |other, (id, time)| select(equals_number(&profile, id), time, other));
        self.code.simple(time)
    }

    fn set_expiry(&mut self, condition: Expr, args: &Operands, profile: usize) -> Result<()> {
        if let Some(applying) = self.learning().filter(|applying| applying.table.expires) {
            let idle_ns = self.idle_ns(&applying, args.bits(profile)?);
            self.code.when(and(condition, self.code.read(applying.hit)), |code| {
                code.op(Op::SetIdleTime { table: applying.table.id, idle_ns })
            });
        }
        Ok(())
    }

    /// The arguments from `first` on are the action's name, its parameters and the expiry profile.
    fn add_entry(&mut self, condition: Expr, args: &Operands, first: usize) -> Result<Value> {
        let Some(applying) = self.learning() else {
            bail!(args.span, "`add_entry` is only allowed in an action of a table with `add_on_miss = true`")
        };
        let (table, name, params) = (applying.table.id, args.text(first)?, args.leaves(first + 1)?);
        let actions = &self.code.program.interface.tables[table.index()].actions;
        let is_named = |at: &usize| {
            let listed = applying
                .table
                .position(&actions[*at])
                .map(|position| &applying.table.written.actions[position]);
            listed.is_some_and(|listed| listed.action.signature.name.name == name)
                || actions[*at].name == *name
        };
        let Some(position) = (0..actions.len()).find(is_named) else {
            bail!(args.get(first)?.span, "`{name}` is not among the table's actions")
        };
        let fits = actions[position]
            .params
            .iter()
            .map(|param| param.width)
            .eq(params.iter().map(|param| param.width));
        ensure!(
            fits,
            args.get(first + 1)?.span,
            "these do not have the widths of the parameters of `{name}`"
        );

        let idle_ns = self.idle_ns(&applying, args.bits(first + 2).unwrap_or(Expr::zero(8)));
        let done = self.code.var("added", 1);
        let insert =
            Op::Insert { table, key: applying.key, action: ActionId(position as u32), params, idle_ns, done };
        self.code.when(and(condition, not(self.code.read(applying.hit))), |code| code.op(insert));
        // Early versions return whether it was done, and later ones a status that is zero if it was.
        let done = self.code.read(done);
        Ok(args.result(if args.returns == crate::types::Type::Bool { done } else { not(done) }))
    }
}
