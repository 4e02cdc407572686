//! Architectures: PSA, v1model and PNA.
//!
//! The IR knows no architecture. Each module here inlines the package's blocks in order, and writes the
//! traffic manager's decisions between them as ordinary IR that ends in a verdict.
//!
//! ```text
//! ingress:  fill in the input metadata;  the blocks;  read the output metadata;  verdict
//! egress:   the same, for each frame or copy that ingress sends there
//! ```
//!
//! This module has what they share. Metadata fields are found by name, so a program may bring its own
//! version of the architecture's header.

mod pna;
mod ports;
mod psa;
mod v1model;

use std::rc::Rc;

use p4k_artifact::interface::{Architecture, ControllerHeader};
use p4k_artifact::ports::FLOOD;
use p4k_ir::{Carry, Copies, Expr, Input, Op, Path, Stmt, VarId, Verdict};
use ports::PortMap;

use super::Lowerer;
use super::calls::BoundArgs;
use super::externs::Operands;
use super::facts::Facts;
use super::leaves::enum_value;
use super::objects::Extern;
use super::value::{Binding, BlockInstance, Slot, Value};
use crate::diagnostics::Severity;
use crate::foreign::Foreign;
use crate::hir::{self, Call, Jump};
use crate::marks::Mark;
use crate::problem::{Problem, Result, ensure, unsupported};
use crate::scalar::{and, equals_number, not, resize, select};
use crate::source::Span;
use crate::syntax::ast::Direction;
use crate::types::Type;

/// The variables in which extern functions record what they ask of the traffic manager.
#[derive(Default)]
pub struct Requests {
    /// The arguments of `p4k_skip` and `p4k_bypass_egress`. Each variable is made at the first call.
    skip: Option<VarId>,
    bypass_egress: Option<VarId>,
    is_in_egress: bool,
    v1model: Option<v1model::Requests>,
    pna: Option<pna::Requests>,
}

impl Requests {
    /// Whether a table's direct counter counts without a call.
    pub fn counts_implicitly(&self) -> bool {
        self.v1model.is_some()
    }
}

fn architecture(main: &hir::Instance) -> Option<Architecture> {
    let Type::Object(package) = &main.value.ty else { return None };
    match &*package.nominal.name {
        "PSA_Switch" => Some(Architecture::Psa),
        "V1Switch" => Some(Architecture::V1Model),
        "PNA_NIC" => Some(Architecture::Pna),
        _ => None,
    }
}

pub fn has_known_architecture(main: &hir::Instance) -> bool {
    architecture(main).is_some()
}

fn misdeclared(span: Span) -> Problem {
    Problem::new(Severity::Unsupported, span, "the architecture is not declared as its specification has it")
}

/// The parsers and controls among a package's arguments, and among those of the packages in it.
fn blocks(value: &Value) -> Vec<Rc<BlockInstance>> {
    match value {
        Value::Block(block) => vec![block.clone()],
        Value::Package(args) => args.iter().flat_map(blocks).collect(),
        _ => Vec::new(),
    }
}

fn input(input: Input) -> Expr {
    Expr::input(input)
}

fn packet_path_is(path: Path) -> Expr {
    equals_number(&input(Input::Path), path as u8)
}

/// The variables of these slots, as the state that a packet takes to its next stage.
fn carry<'a>(slots: impl IntoIterator<Item = &'a Slot>) -> Carry {
    Carry { vars: slots.into_iter().flat_map(Slot::vars).collect(), cursor: false }
}

/// A parser, a control and a deparser that run in a row.
#[derive(Clone, Copy)]
struct Blocks<'a> {
    parser: &'a BlockInstance,
    control: &'a BlockInstance,
    deparser: &'a BlockInstance,
}

/// One argument of a parser or control that the architecture runs.
enum BlockArg<'a> {
    PacketIn,
    PacketOut,
    Data(&'a Slot),
}

impl Lowerer<'_> {
    pub(super) fn architecture(&mut self, main: &hir::Instance) -> Result<()> {
        let span = main.value.span;
        let Some(architecture) = architecture(main) else {
            if let Type::Object(package) = &main.value.ty
                && let Some(foreign) = Foreign::of_package(&package.nominal.name, |name| {
                    self.checked.errors.iter().any(|error| **error == *name)
                })
            {
                return Err(foreign.problem(span));
            }
            unsupported!(span, "p4k runs `PSA_Switch`, `V1Switch` and `PNA_NIC`, not this package")
        };

        self.code.program.interface.architecture = architecture;
        let cpu_port = self.port_map().number_of(p4k_artifact::ports::CPU);
        let interface = &mut self.code.program.interface;
        interface.own_cpu_port = Some(cpu_port).filter(|port| *port != interface.cpu_port());

        let blocks = blocks(&self.value(&main.value)?);
        self.problems.ensure_no_errors()?;

        for (name, header) in &self.checked.controller_headers {
            let fields = self.fields(header, "").into_iter().skip(usize::from(header.is_header())).collect();
            let header = ControllerHeader { name: name.to_string(), fields };
            self.code.program.interface.controller_headers.push(header);
        }

        match architecture {
            Architecture::Psa => self.psa(&blocks, span),
            Architecture::V1Model => self.v1model(&blocks, span),
            Architecture::Pna => self.pna(&blocks, span),
        }?;

        self.record_declarations(main, &blocks);
        Ok(())
    }

    /// Lowers a call of an architecture's extern function. `None` if it has none of this name.
    pub(super) fn architecture_function(
        &mut self,
        name: &str,
        call: &Call,
        args: &Operands,
    ) -> Result<Option<Value>> {
        if name == "p4k_port_mtu" {
            return self.port_mtu(args).map(Some);
        }

        if !matches!(name, "p4k_skip" | "p4k_bypass_egress") {
            return match self.code.program.interface.architecture {
                Architecture::Psa => self.psa_function(name, args),
                Architecture::V1Model => self.v1model_function(name, call, args),
                Architecture::Pna => self.pna_function(name, args),
            };
        }

        ensure!(!self.requests.is_in_egress, args.span, "`{name}` is only allowed in ingress");
        let (request, value) = match name {
            "p4k_skip" => (&mut self.requests.skip, resize(args.bits(0)?, 8)),
            _ => (&mut self.requests.bypass_egress, Expr::boolean(true)),
        };

        let var = *request.get_or_insert_with(|| self.code.var(name, value.width));
        self.code.assign(var, value);
        Ok(Some(Value::VOID))
    }

    fn port_map(&self) -> PortMap {
        match self.code.program.interface.architecture {
            Architecture::Psa => self.psa_ports(),
            Architecture::V1Model => self.v1model_ports(),
            Architecture::Pna => self.pna_ports(),
        }
    }

    fn port_mtu(&mut self, args: &Operands) -> Result<Value> {
        let ports = self.port_map();
        let port = ports.to_p4k(self.code.atomize(resize(args.bits(0)?, 32)));
        Ok(args.result(self.code.op_result("mtu", 32, |mtu| Op::PortMtu { port, mtu })))
    }

    /// The value of a request, which is zero if the program never makes it.
    fn requested(&self, request: Option<VarId>, width: u32) -> Expr {
        request.map_or(Expr::zero(width), |var| self.code.read(var))
    }

    /// Whether sending to `port` hands the frame on, to the next pipeline or to the kernel.
    fn passes_on(&self, port: &Expr) -> Expr {
        and(equals_number(port, 0u8), input(Input::ZeroPassesOn))
    }

    fn pass_on(&self) -> Verdict {
        Verdict::PassOn { skip: self.requested(self.requests.skip, 8) }
    }

    /// Ends the stage with a multicast if the group is not zero, or else with a flood if the port asks
    /// for one.
    fn replicate(&mut self, group: Expr, port: &Expr, class_of_service: &Expr, carry: &Carry) {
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

    /// Lowers ingress or egress, which starts with no known constants.
    fn stage(&mut self, lower: impl FnOnce(&mut Self) -> Result<()>) -> Result<Vec<Stmt>> {
        let (body, _) = self.lower_block(Some(Facts::default()), lower)?;
        Ok(body)
    }

    /// Makes the variables for the headers that a stage parses and deparses.
    fn headers_for(&mut self, parser: &BlockInstance, deparser: &BlockInstance) -> Result<Slot> {
        let headers = self.slot_for(parser, 1)?;
        self.code.marks.deparsed.push((headers.range(), deparser.span));
        Ok(headers)
    }

    /// From here on, assigning one of these fields says where the frame goes. Each comes with the value that
    /// dropping gives it.
    fn watch_destination(&mut self, metadata: &Slot, fields: &[(&str, u64)]) {
        let vars =
            fields.iter().filter_map(|&(name, dropping)| Some((metadata.field(name)?.first, dropping)));
        self.code.marks.destinations.extend(vars);
    }

    /// Marks the end of the control that decides where the frame goes.
    fn end_decision(&mut self, control: &BlockInstance) {
        self.code.marks.destinations.clear();
        self.code.mark(Mark::EndOfDecision(control.span));
    }

    /// Makes the variables for one of a block's parameters.
    fn slot_for(&mut self, block: &BlockInstance, position: usize) -> Result<Slot> {
        let param = block.block.params.get(position).ok_or_else(|| misdeclared(block.span))?;
        let ty = param.ty.substitute(&block.frame.types).within_limits(block.span)?;
        self.allocate(&ty, &param.name.name, param.name.span)
    }

    /// Inlines one of the package's blocks, with its arguments passed by reference.
    fn run_block(&mut self, block: &BlockInstance, given: &[BlockArg]) -> Result<()> {
        let mut bindings = Vec::new();
        for (given, param) in given.iter().zip(&block.block.params) {
            let ty = param.ty.substitute(&block.frame.types);
            bindings.push(match given {
                BlockArg::PacketIn if !ty.is_data() => Binding::Value(Value::Extern(Extern::PacketIn.into())),
                BlockArg::PacketOut if !ty.is_data() => {
                    Binding::Value(Value::Extern(Extern::PacketOut.into()))
                }
                BlockArg::Data(slot) if slot.ty == ty => {
                    if param.direction == Direction::Out {
                        self.code.invalidate(slot);
                    }
                    Binding::Slot((*slot).clone())
                }
                _ => return Err(misdeclared(block.span)),
            });
        }

        self.with_jump_target(Jump::Exit, |lowerer, _| {
            lowerer.apply(block, BoundArgs::by_reference(bindings))
        })
    }

    /// Reads a field of the architecture's metadata. One that the program's version lacks reads as zero.
    fn get_field(&self, metadata: &Slot, name: &str, width: u32) -> Expr {
        let var = metadata.field(name).and_then(|field| field.vars().next());
        resize(var.map_or(Expr::zero(width), |var| self.code.read(var)), width)
    }

    /// Writes a field of the architecture's metadata, if the program's version has it.
    fn set_field(&mut self, metadata: &Slot, name: &str, value: Expr) {
        if let Some(var) = metadata.field(name).and_then(|field| field.vars().next()) {
            self.code.assign(var, value);
        }
    }

    /// Sets an `enum` field to the first member whose condition holds, or else to the last.
    fn set_enum_field(&mut self, metadata: &Slot, name: &str, choices: &[(Expr, &str)]) {
        let Some(field) = metadata.field(name) else { return };
        let mut members = choices
            .iter()
            .rev()
            .filter_map(|(holds, name)| Some((holds.clone(), enum_value(&field.ty, name)?)));
        if let Some((_, last)) = members.next() {
            let value = members.fold(last, |other, (holds, value)| select(holds, value, other));
            self.set_field(metadata, name, value);
        }
    }

    /// The port numbering that the program's constants of these names declare.
    fn ports(&self, width: Option<u32>, names: &[(&str, p4k_artifact::PortId)]) -> PortMap {
        let declared = names.iter().filter_map(|(name, ours)| {
            let number = self.checked.constants.get(*name)?.number()?;
            Some((u32::try_from(number).ok()?, *ours))
        });
        PortMap::new(width.unwrap_or(32), declared.collect())
    }
}
