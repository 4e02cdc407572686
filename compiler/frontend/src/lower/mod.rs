//! Runs the checked program symbolically from `main`, which instantiates and inlines it and leaves IR behind.

mod arch;
mod builder;
mod calls;
mod entries;
mod expressions;
mod externs;
mod facts;
mod instances;
mod leaves;
mod loops;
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
use value::{Binding, Value};

use crate::hir;
use crate::limits;
use crate::problem::{Problem, Problems, Result, ensure};
use crate::source::Span;
use crate::types::{DeclId, Substitution, Type};

pub fn lower(
    checked: &hir::Program,
    main: &hir::Instance,
    problems: &mut Problems,
) -> Result<p4k_ir::Program> {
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
        parsing: None,
        applying: None,
        requests: arch::Requests::default(),
    };
    lowerer.architecture(main)?;
    lowerer.problems.ensure_no_errors()?;
    let program = lowerer.code.program;
    p4k_ir::validate(&program).map_err(|fault| {
        Problem::error(main.value.span, format!("this program meets a bug in p4k: {fault}"))
    })?;
    Ok(program)
}

/// What names mean inside one instance of a parser or control. P4 has no recursion, so the functions and
/// actions that it calls share it.
#[derive(Clone, Default)]
struct Frame {
    bindings: HashMap<DeclId, Binding>,
    types: Substitution,
    /// The instance's name for the control plane.
    path: Rc<str>,
}

struct Lowerer<'a> {
    checked: &'a hir::Program,
    problems: &'a mut Problems,
    code: Builder,
    frame: Frame,
    /// The instances at the top level that have been needed so far.
    globals: HashMap<DeclId, Value>,
    /// For each kind of object and control-plane name: its declaration, and how many instances want it.
    names: HashMap<(&'static str, String), (Span, usize)>,
    instances: usize,
    depth: usize,
    /// Those of each header, by its validity bit.
    segments: HashMap<VarId, Rc<[SegmentId]>>,
    flow: statements::Flow,
    parsing: Option<parser::Parsing>,
    applying: Option<tables::Applying>,
    requests: arch::Requests,
}

impl Lowerer<'_> {
    /// The type with its variables replaced.
    fn ty(&mut self, ty: &Type, span: Span) -> Result<Type> {
        if self.frame.types.is_empty() {
            return Ok(ty.clone());
        }
        let ty = ty.substitute(&self.frame.types).bounded(span)?;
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
