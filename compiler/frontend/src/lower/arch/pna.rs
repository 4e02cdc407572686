//! The Portable NIC Architecture (PNA), with or without the pre-control of its early versions.
//!
//! PNA has no egress. Its extern functions set variables, which are tested after the deparser.
//!
//! ```text
//! PNA_NIC(parser, control, deparser)
//!
//! ingress:  parser;  control;  deparser
//!           for each mirror slot in use: replicate to its session
//!           unless send_to_port or recirculate was called: drop
//!           deparse
//!           recirculate, flood, pass on or send
//! egress:   truncate;  send                    (only copies)
//! ```

use std::rc::Rc;

use p4k_artifact::ActionId;
use p4k_artifact::interface::TableRole;
use p4k_artifact::ports::{CPU, FLOOD};
use p4k_ir::{BinaryOp, Carry, Copies, DropReason, Expr, Input, Op, Path, VarId, Verdict};

use super::BlockArg::{Data, PacketIn, PacketOut};
use super::ports::is_from_host;
use super::{Blocks, input, misdeclared, packet_path_is};
use crate::lower::Lowerer;
use crate::lower::externs::Operands;
use crate::lower::leaves::enum_value;
use crate::lower::tables::AppliedTable;
use crate::lower::value::{BlockInstance, Slot, Value};
use crate::problem::{Result, bail, ensure};
use crate::scalar::{and, equal, equals_number, fold, less, not, resize, select};
use crate::source::Span;
use crate::types::Type;

const MIRROR_SLOTS: usize = 4;
/// The idle time of each expiry profile. Any other profile has the last.
const EXPIRY_SECONDS: [u64; 8] = [1, 10, 30, 60, 120, 300, 3_600, 43_200];

#[derive(Clone, Copy)]
pub struct Requests {
    /// A frame is dropped unless this is set.
    is_sent: VarId,
    port: VarId,
    recirculates: VarId,
    mirrors: [Mirror; MIRROR_SLOTS],
}

/// One slot of `mirror_packet`.
#[derive(Clone, Copy)]
struct Mirror {
    is_used: VarId,
    session: VarId,
}

fn comes_from_host(port: Expr) -> Expr {
    let port = resize(port, 32);
    and(is_from_host(&port), less(port, Expr::constant(32, p4k_artifact::ports::RECIRCULATE.0), false))
}

impl Lowerer<'_> {
    pub(super) fn pna_ports(&self) -> super::PortMap {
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
            mirrors: [(); MIRROR_SLOTS].map(|()| Mirror {
                is_used: self.code.var("mirrors", 1),
                session: self.code.var("mirror_session", 32),
            }),
        };
        self.requests.pna = Some(requests);

        let blocks = Blocks { parser, control, deparser };
        self.code.program.ingress = self.stage(|lowerer| lowerer.pna_main(blocks, pre_control, requests))?;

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

    /// Makes and fills in the input metadata that is a block's parameter at `position`.
    fn pna_input(&mut self, block: &BlockInstance, position: usize, pass: VarId) -> Result<Slot> {
        let metadata = self.slot_for(block, position)?;
        let port = input(Input::IngressPort);
        self.set_field(&metadata, "input_port", port.clone());
        self.set_enum_field(
            &metadata,
            "direction",
            &[(comes_from_host(port), "HOST_TO_NET"), (Expr::boolean(true), "NET_TO_HOST")],
        );
        self.set_field(&metadata, "pass", self.code.read(pass));
        self.set_field(&metadata, "recirculated", packet_path_is(Path::Recirculate));
        Ok(metadata)
    }

    fn pna_main(
        &mut self,
        blocks: Blocks,
        pre_control: Option<&BlockInstance>,
        requests: Requests,
    ) -> Result<()> {
        let Blocks { parser, control, deparser } = blocks;
        let headers = self.headers_for(parser, deparser)?;
        let metadata = self.slot_for(parser, 2)?;
        let output = self.slot_for(control, 3)?;
        let pass = self.code.var("pass", 8);
        let now = self.code.op_result("now", 64, Op::Now);

        let parser_input = self.pna_input(parser, 3, pass)?;
        let error = self.parse(|lowerer| {
            lowerer.run_block(parser, &[PacketIn, Data(&headers), Data(&metadata), Data(&parser_input)])
        })?;

        if let Some(block) = pre_control {
            let pre_input = self.pna_input(block, 2, pass)?;
            let pre_output = self.slot_for(block, 3)?;
            self.set_field(&pre_input, "parser_error", error.clone());

            // The pre-control shares the main headers and metadata only if it has the same types for them.
            let own = [self.slot_for(block, 0)?, self.slot_for(block, 1)?];
            let shared = |position: usize, main| {
                if own[position].ty == Slot::clone(main).ty { main } else { &own[position] }
            };
            self.run_block(
                block,
                &[Data(shared(0, &headers)), Data(shared(1, &metadata)), Data(&pre_input), Data(&pre_output)],
            )?;
        }

        let control_input = self.pna_input(control, 2, pass)?;
        self.set_field(&control_input, "parser_error", error);
        self.set_field(&control_input, "timestamp", now);
        self.code.marks.destinations.extend([(requests.is_sent, 0), (requests.recirculates, 0)]);
        self.run_block(control, &[Data(&headers), Data(&metadata), Data(&control_input), Data(&output)])?;
        self.end_decision(control);
        self.run_block(deparser, &[PacketOut, Data(&headers), Data(&metadata), Data(&output)])?;

        for Mirror { is_used, session } in requests.mirrors {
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

        let port = self.pna_ports().to_p4k(self.code.read(requests.port));
        let class_of_service = self.get_field(&output, "class_of_service", 8);
        self.replicate(Expr::zero(32), &port, &class_of_service, &Carry::default());
        self.code.verdict_if(self.passes_on(&port), self.pass_on());
        self.code.verdict(Verdict::Send { port, class_of_service });
        Ok(())
    }

    pub(super) fn pna_function(&mut self, name: &str, args: &Operands) -> Result<Option<Value>> {
        let Some(requests) = self.requests.pna else { return Ok(None) };
        match name {
            "drop_packet" => {
                self.code.set(requests.is_sent, 0);
                self.code.set(requests.recirculates, 0);
            }
            "send_to_port" => {
                self.code.set(requests.is_sent, 1);
                self.code.assign(requests.port, args.bits(0)?);
            }
            "recirculate" => self.code.set(requests.recirculates, 1),
            "mirror_packet" => {
                let slot = resize(args.bits(0)?, MIRROR_SLOTS.ilog2());
                let wanted = args.bits(1)?;
                for (position, Mirror { is_used, session }) in requests.mirrors.into_iter().enumerate() {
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
                let is_from_net = enum_value(&args.get(0)?.ty, "NET_TO_HOST")
                    .map_or(resize(direction.clone(), 1), |inwards| equal(direction, inwards));
                let is_from_net = self.code.atomize(is_from_net);

                let chosen = args
                    .leaves(1)?
                    .into_iter()
                    .zip(args.leaves(2)?)
                    .map(|(net, host)| select(is_from_net.clone(), net, host));
                return Ok(Some(self.snapshot(Value::Data(chosen.collect()))));
            }
            "allocate_flow_id" => {
                return Ok(Some(args.result(self.code.op_result("flow_id", 32, Op::Random))));
            }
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
    fn learning_table(&self) -> Option<AppliedTable> {
        self.applied_table.clone().filter(|applied_table| {
            self.code.program.interface.tables[applied_table.table.id.index()].role == TableRole::Learning
        })
    }

    /// How long an entry with this expiry profile may be idle. Zero means that it never expires.
    fn idle_ns(&mut self, applied_table: &AppliedTable, profile: Expr) -> Expr {
        if !applied_table.table.expires {
            return Expr::zero(64);
        }

        let profile = self.code.atomize(profile);
        let times = EXPIRY_SECONDS.map(|seconds| Expr::constant(64, seconds * 1_000_000_000));
        let last = times[times.len() - 1].clone();
        let time = times
            .into_iter()
            .enumerate()
            .fold(last, |other, (id, time)| select(equals_number(&profile, id), time, other));
        self.code.atomize(time)
    }

    fn set_expiry(&mut self, condition: Expr, args: &Operands, profile: usize) -> Result<()> {
        if let Some(applied_table) = self.learning_table().filter(|applied_table| applied_table.table.expires)
        {
            let idle_ns = self.idle_ns(&applied_table, args.bits(profile)?);
            self.code.when(and(condition, self.code.read(applied_table.hit)), |code| {
                code.op(Op::SetIdleTime { table: applied_table.table.id, idle_ns })
            });
        }
        Ok(())
    }

    /// The arguments from `first` on are the action's name, its parameters and the expiry profile.
    fn add_entry(&mut self, condition: Expr, args: &Operands, first: usize) -> Result<Value> {
        let Some(applied_table) = self.learning_table() else {
            bail!(args.span, "`add_entry` is only allowed in an action of a table with `add_on_miss = true`")
        };
        let table = applied_table.table.id;
        let name = args.text(first)?;
        let params = args.leaves(first + 1)?;

        let actions = &self.code.program.interface.tables[table.index()].actions;
        let is_named = |at: &usize| {
            let listed = applied_table
                .table
                .position(&actions[*at])
                .map(|position| &applied_table.table.written.actions[position]);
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

        let idle_ns = self.idle_ns(&applied_table, args.bits(first + 2).unwrap_or(Expr::zero(8)));
        let done = self.code.var("added", 1);
        let insert = Op::Insert {
            table,
            key: applied_table.key,
            action: ActionId(position as u32),
            params,
            idle_ns,
            done,
        };
        self.code.when(and(condition, not(self.code.read(applied_table.hit))), |code| code.op(insert));

        // Early versions return whether it was done, and later ones a status that is zero if it was.
        let done = self.code.read(done);
        Ok(args.result(if args.returns == Type::Bool { done } else { not(done) }))
    }
}
