//! Architectures. Each runs the package's blocks, and writes its traffic manager as IR between them.

mod pna;
mod ports;
mod psa;
mod v1model;

use std::rc::Rc;

use p4k_artifact::interface::{Architecture, ControllerHeader};
use p4k_ir::{Carry, Expr, Input, Op, Path, Stmt, VarId, Verdict};
use ports::Ports;

use super::Lowerer;
use super::calls::Passed;
use super::externs::{Extern, Operands};
use super::facts::Facts;
use super::leaves::member;
use super::value::{Binding, BlockInstance, Slot, Value};
use crate::hir::{self, Call, Jump};
use crate::problem::{Problem, Result, ensure, unsupported};
use crate::scalar::{and, equals_number, resize, select};
use crate::source::Span;
use crate::types::Type;

/// The variables in which extern functions leave word for the traffic manager.
#[derive(Default)]
pub struct Requests {
    /// Set by the functions of `<p4k.p4>`, once one is called.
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
    Problem::new(
        crate::Severity::Unsupported,
        span,
        "the architecture is not declared as its specification has it",
    )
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

fn came_by(path: Path) -> Expr {
    equals_number(&input(Input::Path), path as u8)
}

fn carry<'a>(slots: impl IntoIterator<Item = &'a Slot>) -> Carry {
    Carry { vars: slots.into_iter().flat_map(Slot::vars).collect(), cursor: false }
}

/// One argument of a parser or control that the architecture runs.
enum Given<'a> {
    PacketIn,
    PacketOut,
    Data(&'a Slot),
}

impl Lowerer<'_> {
    pub(super) fn architecture(&mut self, main: &hir::Instance) -> Result<()> {
        let span = main.value.span;
        let Some(architecture) = architecture(main) else {
            unsupported!(span, "p4k runs `PSA_Switch`, `V1Switch` and `PNA_NIC`, not this package")
        };
        self.code.program.interface.architecture = architecture;
        let blocks = blocks(&self.value(&main.value)?);
        self.problems.ensure_no_errors()?;
        for (name, header) in &self.checked.controller_headers {
            let fields = self.fields(header, "").into_iter().skip(usize::from(header.is_header())).collect();
            self.code
                .program
                .interface
                .controller_headers
                .push(ControllerHeader { name: name.to_string(), fields });
        }
        match architecture {
            Architecture::Psa => self.psa(&blocks, span),
            Architecture::V1Model => self.v1model(&blocks, span),
            Architecture::Pna => self.pna(&blocks, span),
        }
    }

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

    fn port_mtu(&mut self, args: &Operands) -> Result<Value> {
        let ports = match self.code.program.interface.architecture {
            Architecture::Psa => self.psa_ports(),
            Architecture::V1Model => v1model::ports(),
            Architecture::Pna => self.pna_ports(),
        };
        let port = ports.to_ours(self.code.simple(resize(args.bits(0)?, 32)));
        Ok(args.result(self.code.produce("mtu", 32, |mtu| Op::PortMtu { port, mtu })))
    }

    fn requested(&self, request: Option<VarId>, width: u32) -> Expr {
        request.map_or(Expr::zero(width), |var| self.code.read(var))
    }

    fn passes_on(&self, port: &Expr) -> Expr {
        and(equals_number(port, 0u8), input(Input::ZeroPassesOn))
    }

    fn pass_on(&self) -> Verdict {
        Verdict::PassOn { skip: self.requested(self.requests.skip, 8) }
    }

    fn stage(&mut self, lower: impl FnOnce(&mut Self) -> Result<()>) -> Result<Vec<Stmt>> {
        Ok(self.aside(Some(Facts::default()), lower)?.0)
    }

    /// Variables for one of a block's parameters.
    fn slot_for(&mut self, block: &BlockInstance, position: usize) -> Result<Slot> {
        let param = block.block.params.get(position).ok_or_else(|| misdeclared(block.span))?;
        let ty = param.ty.substitute(&block.frame.types).bounded(block.span)?;
        self.allocate(&ty, &param.name.name, param.name.span)
    }

    fn run(&mut self, block: &BlockInstance, given: &[Given]) -> Result<()> {
        let mut bindings = Vec::new();
        for (given, param) in given.iter().zip(&block.block.params) {
            let ty = param.ty.substitute(&block.frame.types);
            bindings.push(match given {
                Given::PacketIn if !ty.is_data() => Binding::Value(Value::Extern(Extern::PacketIn.into())),
                Given::PacketOut if !ty.is_data() => Binding::Value(Value::Extern(Extern::PacketOut.into())),
                Given::Data(slot) if slot.ty == ty => {
                    if param.direction == crate::syntax::ast::Direction::Out {
                        self.code.invalidate(slot);
                    }
                    Binding::Slot((*slot).clone())
                }
                _ => return Err(misdeclared(block.span)),
            });
        }
        self.landing(Jump::Exit, |lowerer, _| lowerer.apply(block, Passed::by_reference(bindings)))
    }

    /// A field of the architecture's metadata. One that this version of it lacks is zero.
    fn get(&self, metadata: &Slot, name: &str, width: u32) -> Expr {
        let var = metadata.field(name).and_then(|field| field.vars().next());
        resize(var.map_or(Expr::zero(width), |var| self.code.read(var)), width)
    }

    fn put(&mut self, metadata: &Slot, name: &str, value: Expr) {
        if let Some(var) = metadata.field(name).and_then(|field| field.vars().next()) {
            self.code.assign(var, value);
        }
    }

    /// Sets an `enum` field to the first member whose condition holds, or else to the last.
    fn put_member(&mut self, metadata: &Slot, name: &str, choices: &[(Expr, &str)]) {
        let Some(field) = metadata.field(name) else { return };
        let mut members =
            choices.iter().rev().filter_map(|(holds, name)| Some((holds.clone(), member(&field.ty, name)?)));
        if let Some((_, last)) = members.next() {
            self.put(metadata, name, members.fold(last, |other, (holds, value)| select(holds, value, other)));
        }
    }

    fn ports(&self, width: Option<u32>, names: &[(&str, p4k_artifact::PortId)]) -> Ports {
        let declared = names.iter().filter_map(|(name, ours)| {
            Some((u32::try_from(self.checked.constants.get(*name)?.number()?).ok()?, *ours))
        });
        Ports::new(width.unwrap_or(32), declared.collect())
    }
}
