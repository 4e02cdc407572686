//! Lowering: from the typed tree to IR, by symbolic execution from `main`.
//!
//! What is known at compile time, such as instances and constants, is evaluated. What depends on the
//! packet is appended to the IR. So the result has no calls, loops, structs or generics.
//!
//! ```text
//! action decrement(inout bit<8> x) { x = x - 1; }
//! apply { if (hdr.ip.isValid()) { decrement(hdr.ip.ttl); } }
//!
//! if hdr.ip.$valid$ { hdr.ip.ttl = hdr.ip.ttl - 1 }
//! ```
//!
//! - `arch` is the entry point. It instantiates `main` and runs its blocks in the architecture's order.
//! - `statements`, `expressions`, `calls`, `loops`, `parser`, `tables` and `externs` lower those constructs.
//! - `value` and `objects` are what expressions evaluate to; `leaves` and `places` map data to variables.
//! - `declarations` records what P4Info says of the control-plane objects.
//! - `marking` notes where things happen, for warnings and coverage.
//! - `builder`, `branches` and `facts` append the IR and track constants.

mod arch;
mod branches;
mod builder;
mod calls;
mod declarations;
mod entries;
mod expressions;
mod externs;
mod facts;
mod instances;
mod leaves;
mod loops;
mod marking;
mod objects;
mod parser;
mod places;
mod state_graph;
mod statements;
mod tables;
mod value;

use std::collections::HashMap;
use std::rc::Rc;

pub use arch::has_known_architecture;
use builder::Builder;
use p4k_ir::{SegmentId, VarId};
use value::{Frame, Value};

use crate::hir;
use crate::limits;
use crate::marks::Marks;
use crate::problem::{Problem, Problems, Result, ensure};
use crate::source::Span;
use crate::types::{DeclId, Type};

pub fn lower(
    checked: &hir::Program,
    main: &hir::Instance,
    problems: &mut Problems,
) -> Result<(p4k_ir::Program, Marks)> {
    let mut lowerer = Lowerer {
        checked,
        problems,
        code: Builder::default(),
        frame: Frame::default(),
        globals: HashMap::new(),
        names: HashMap::new(),
        instances: 0,
        depth: 0,
        segments: HashMap::new(),
        flow: statements::Flow::default(),
        parser_exits: None,
        applied_table: None,
        requests: arch::Requests::default(),
    };

    lowerer.architecture(main)?;
    lowerer.problems.ensure_no_errors()?;

    let program = lowerer.code.program;
    p4k_ir::validate(&program).map_err(|fault| {
        Problem::error(main.value.span, format!("this program meets a bug in p4k: {fault}"))
    })?;
    Ok((program, lowerer.code.marks))
}

struct NameClaim {
    /// The declaration that has the name.
    span: Span,
    /// How many of its instances have asked for the name.
    count: usize,
}

struct Lowerer<'a> {
    checked: &'a hir::Program,
    problems: &'a mut Problems,
    code: Builder,
    frame: Frame,
    /// The instances at the top level that have been needed so far.
    globals: HashMap<DeclId, Value>,
    /// The control-plane names in use, by the kind of object and the name.
    names: HashMap<(&'static str, String), NameClaim>,
    /// How many instances have been made.
    instances: usize,
    /// How many calls of `step` are in progress.
    depth: usize,
    /// The segments of each header that has been extracted or emitted, by its validity variable.
    segments: HashMap<VarId, Rc<[SegmentId]>>,
    flow: statements::Flow,
    /// Set while a parser is being lowered.
    parser_exits: Option<parser::ParserExits>,
    /// Set while a table's actions are being lowered.
    applied_table: Option<tables::AppliedTable>,
    requests: arch::Requests,
}

impl Lowerer<'_> {
    /// The type with its variables replaced.
    fn ty(&mut self, ty: &Type, span: Span) -> Result<Type> {
        if self.frame.types.is_empty() {
            return Ok(ty.clone());
        }
        let ty = ty.substitute(&self.frame.types).within_limits(span)?;
        self.code.steps += if ty.args().is_empty() { 0 } else { ty.leaf_count() };
        Ok(ty)
    }

    /// Runs one step of the recursion, within the limits.
    fn step<T>(&mut self, span: Span, lower: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.code.steps += 1;
        ensure!(
            self.code.steps <= limits::LOWERING_STEPS,
            span,
            "the program is too large once its calls are inlined and its loops unrolled"
        );
        ensure!(
            self.depth < limits::INLINED_NESTING,
            span,
            "this nests more than {} deep once calls are inlined",
            limits::INLINED_NESTING
        );

        self.depth += 1;
        let result = lower(self);
        self.depth -= 1;
        result
    }

    fn in_frame<T>(&mut self, frame: Frame, lower: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.code.steps += frame.bindings.len();
        let outer = std::mem::replace(&mut self.frame, frame);
        let result = lower(self);
        self.frame = outer;
        result
    }
}
