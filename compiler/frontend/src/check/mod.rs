//! Resolves names and checks types, for every declaration, whether or not anything instantiates it.

mod annotations;
mod arguments;
mod calls;
mod conversions;
mod declarations;
mod entries;
mod expressions;
mod inference;
mod instances;
mod keysets;
mod members;
mod operators;
mod programmable;
mod signatures;
mod statements;
mod tables;
mod type_declarations;
mod type_refs;

use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;

use crate::hir::{self, Block, Expr, Member, Routine, Signature, Table};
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
        mentions: BTreeSet::new(),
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

#[derive(Clone)]
enum Symbol {
    /// A constant's value, or a name of a variable, a parameter, an instance or a table.
    Value(Expr),
    Type(Type),
    /// A generic type, whose arguments are its own parameters.
    Generic(Type),
    Action(Rc<Routine>),
    /// Overloads. An extern function has no body.
    Functions(Vec<(Rc<Signature>, Option<Rc<Routine>>)>),
    ValueSet(DeclId, Type),
    /// Its declaration was faulty, so its uses are not reported.
    Faulty,
}

/// What an extern, a parser, a control or a package offers.
#[derive(Default)]
struct ObjectDecl {
    type_params: Vec<Type>,
    constructors: Vec<Signature>,
    /// A parser or control has one, `apply`.
    methods: Vec<Signature>,
    /// Positions in `methods`, each with whether an instance may leave it out.
    abstract_methods: Vec<(usize, bool)>,
    block: Option<Rc<Block>>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Within {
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
    within: Within,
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
    /// These three gather for the parser or control, the routine, and the state that is being checked.
    members: Vec<Member>,
    mentions: BTreeSet<DeclId>,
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

    fn is_in_parser(&self) -> bool {
        matches!(self.context.within, Within::ParserLocals | Within::State)
    }

    fn scoped<T>(&mut self, check: impl FnOnce(&mut Self) -> T) -> T {
        let (depth, context) = (self.scopes.len(), self.context.clone());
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
            (Some((Symbol::Faulty, _)), _) | (Some(_), Symbol::Faulty) => {}
            (Some((Symbol::Functions(known), _)), Symbol::Functions(added)) => {
                for (signature, _) in &added {
                    signatures::ensure_distinct(signature, known.iter().map(|(known, _)| &**known))?;
                }
                known.extend(added);
            }
            (Some((_, first)), _) => return Err(declared_twice(ident, *first)),
        }
        Ok(())
    }

    fn declare_variable(&mut self, ident: &Ident, ty: Type, access: Access) -> Result<DeclId> {
        let id = self.fresh_id();
        self.declare(ident, Symbol::Value(name_of(id, ty, ident.span, access)))?;
        Ok(id)
    }

    fn lookup(&self, path: &Path) -> Result<Symbol> {
        let scopes = if path.is_absolute { &self.scopes[..1] } else { &self.scopes };
        let Ident { name, span } = &path.ident;
        match scopes.iter().rev().find_map(|scope| scope.get(name)) {
            Some((Symbol::Faulty, _)) => Err(Problem::already_reported()),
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
    /// Read-only, and settled once the program is instantiated.
    Known,
}

fn name_of(id: DeclId, ty: Type, span: Span, access: Access) -> Expr {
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
