//! The type checker: from the syntax tree to the typed tree in [`hir`].
//!
//! It resolves names, makes conversions explicit, and folds constants. It checks every declaration,
//! whether or not anything instantiates it.
//!
//! ```text
//! const bit<8> STEP = 1 + 1;
//! hdr.ip.ttl = hdr.ip.ttl - STEP;        with `ip` at position 1 and `ttl` at 6
//!
//! Assign(ttl, Binary(Sub, [ttl, Number(2): bit<8>]))
//!     where ttl is Component(Component(Name(hdr), 1), 6): bit<8>
//! ```
//!
//! Each submodule adds the methods for one part of the language to `Checker`. Throughout them, a
//! variable called `written` is syntax that has not been checked yet.

mod annotations;
mod arguments;
mod calls;
mod constants;
mod conversions;
mod declarations;
mod entries;
mod expressions;
mod inference;
mod instances;
mod key_names;
mod keysets;
mod members;
mod operators;
mod programmable;
mod published;
mod signatures;
mod statements;
mod tables;
mod type_declarations;
mod type_refs;

use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;

use crate::hir::{self, Block, BlockMember, Expr, Routine, Signature, Table};
use crate::problem::{Problem, Problems, Result};
use crate::source::Span;
use crate::syntax::ast::{Decl, DeclKind, Ident, Name, Path};
use crate::types::{DeclId, Nominal, Type};

pub fn check(declarations: &[Decl], problems: &mut Problems) -> hir::Program {
    let mut checker = Checker {
        problems,
        program: hir::Program::default(),
        scopes: vec![HashMap::new()],
        next_id: 0,
        objects: HashMap::new(),
        tables: HashMap::new(),
        context: Context::default(),
        members: Vec::new(),
        referenced_vars: BTreeSet::new(),
        stacks: Vec::new(),
    };

    // The members of `error` can be used before they are declared.
    let (errors, others): (Vec<_>, Vec<_>) =
        declarations.iter().partition(|decl| matches!(decl.kind, DeclKind::Errors(_)));
    for declaration in errors.into_iter().chain(others) {
        checker.declaration(declaration, &mut Vec::new());
    }

    checker.program
}

/// What a name in scope refers to.
#[derive(Clone)]
enum Symbol {
    /// A constant's value, or a name of a variable, a parameter, an instance or a table.
    Value(Expr),
    Type(Type),
    /// A generic type, whose arguments are its own parameters.
    Generic(Type),
    Action(Rc<Routine>),
    Functions(Vec<Overload>),
    ValueSet(DeclId, Type),
    /// The name's declaration had an error. Its uses are not reported as further errors.
    Poisoned,
}

/// One of the functions that share a name.
#[derive(Clone)]
struct Overload {
    signature: Rc<Signature>,
    /// `None` for an extern function.
    body: Option<Rc<Routine>>,
}

struct AbstractMethod {
    /// Its position in [`ObjectDecl::methods`].
    position: usize,
    /// Whether an instance may leave it unimplemented.
    is_optional: bool,
}

/// What an extern, a parser, a control or a package offers.
#[derive(Default)]
struct ObjectDecl {
    type_params: Vec<Type>,
    constructors: Vec<Signature>,
    /// A parser or control has one, `apply`.
    methods: Vec<Signature>,
    abstract_methods: Vec<AbstractMethod>,
    block: Option<Rc<Block>>,
}

/// The construct that encloses the code being checked, which decides what is allowed there.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Enclosing {
    #[default]
    TopLevel,
    ParserLocals,
    State,
    ControlLocals,
    Apply,
    Action,
    Function,
    TableKey,
    /// The arguments in a table's list of actions.
    ActionList,
}

#[derive(Clone, Default)]
struct Context {
    enclosing: Enclosing,
    returns: Option<Type>,
    is_in_loop: bool,
    this: Option<Expr>,
}

struct Checker<'a> {
    problems: &'a mut Problems,
    program: hir::Program,
    scopes: Vec<HashMap<Name, (Symbol, Span)>>,
    next_id: u32,
    objects: HashMap<DeclId, Rc<ObjectDecl>>,
    tables: HashMap<DeclId, Rc<Table>>,
    context: Context,
    /// The members so far of the parser or control that is being checked.
    members: Vec<BlockMember>,
    /// The variables named so far by the action or function that is being checked.
    referenced_vars: BTreeSet<DeclId>,
    /// The header stacks used so far by the parser state that is being checked.
    stacks: Vec<Expr>,
}

impl Checker<'_> {
    fn fresh_id(&mut self) -> DeclId {
        self.next_id += 1;
        DeclId(self.next_id)
    }

    fn nominal(&mut self, ident: &Ident) -> Nominal {
        Nominal { id: self.fresh_id(), name: ident.name.clone() }
    }

    fn is_at_top_level(&self) -> bool {
        self.scopes.len() == 1
    }

    fn is_in_parser(&self) -> bool {
        matches!(self.context.enclosing, Enclosing::ParserLocals | Enclosing::State)
    }

    /// Runs `check` in a new scope, and restores the context afterwards.
    fn scoped<T>(&mut self, check: impl FnOnce(&mut Self) -> T) -> T {
        let depth = self.scopes.len();
        let context = self.context.clone();
        self.scopes.push(HashMap::new());

        let result = check(self);
        self.context = context;
        self.scopes.truncate(depth);
        result
    }

    fn declare(&mut self, ident: &Ident, symbol: Symbol) -> Result<()> {
        let Some(scope) = self.scopes.last_mut() else { return Ok(()) };

        match (scope.get_mut(&ident.name), symbol) {
            (None, symbol) => drop(scope.insert(ident.name.clone(), (symbol, ident.span))),
            (Some((Symbol::Poisoned, _)), _) | (Some(_), Symbol::Poisoned) => {}
            (Some((Symbol::Functions(known), _)), Symbol::Functions(added)) => {
                for overload in &added {
                    signatures::ensure_distinct(
                        &overload.signature,
                        known.iter().map(|known| &*known.signature),
                    )?;
                }
                known.extend(added);
            }
            (Some((_, first)), _) => return Err(declared_twice(ident, *first)),
        }
        Ok(())
    }

    fn declare_variable(&mut self, ident: &Ident, ty: Type, access: Access) -> Result<DeclId> {
        let id = self.fresh_id();
        self.declare(ident, Symbol::Value(name_expr(id, ty, ident.span, access)))?;
        Ok(id)
    }

    fn lookup(&self, path: &Path) -> Result<Symbol> {
        let scopes = if path.is_absolute { &self.scopes[..1] } else { &self.scopes };
        let Ident { name, span } = &path.ident;

        match scopes.iter().rev().find_map(|scope| scope.get(name)) {
            Some((Symbol::Poisoned, _)) => Err(Problem::already_reported()),
            Some((symbol, _)) => Ok(symbol.clone()),
            None if self.problems.is_full() => Err(Problem::already_reported()),
            None => Err(Problem::error(*span, format!("`{name}` is not declared"))
                .suggest(name, scopes.iter().flat_map(HashMap::keys))),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    Writable,
    ReadOnly,
    /// Read-only, and compile-time known.
    Known,
}

fn name_expr(id: DeclId, ty: Type, span: Span, access: Access) -> Expr {
    let name = Expr::new(ty, span, hir::ExprKind::Name { id, is_writable: access == Access::Writable });
    Expr { is_known: access == Access::Known, ..name }
}

fn declared_twice(ident: &Ident, first: Span) -> Problem {
    Problem::error(ident.span, format!("`{}` is declared twice", ident.name))
        .note("first declared here", first)
}

fn ensure_unique<'a>(idents: impl IntoIterator<Item = &'a Ident>) -> Result<()> {
    let mut seen = HashMap::new();
    for ident in idents {
        if let Some(first) = seen.insert(&ident.name, ident.span) {
            return Err(Problem::error(ident.span, format!("`{}` is a duplicate", ident.name))
                .note("the first", first));
        }
    }
    Ok(())
}
