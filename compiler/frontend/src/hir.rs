//! The checked program: names are resolved, conversions are explicit, and constants are folded.

use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;

use num_bigint::BigInt;
use p4k_artifact::interface::ActionScope;

use crate::problem::{Result, bail};
use crate::source::Span;
use crate::syntax::ast::{BinaryOp, Direction, Ident, Name, UnaryOp};
use crate::types::{DeclId, Object, Substitution, Type};

#[derive(Default)]
pub struct Program {
    pub instances: HashMap<DeclId, Rc<Instance>>,
    pub main: Option<Rc<Instance>>,
    pub constants: HashMap<Name, Expr>,
    pub errors: Vec<Name>,
    pub controller_headers: Vec<(Name, Type)>,
}

#[derive(Clone, Debug)]
pub struct Expr {
    pub ty: Type,
    pub span: Span,
    pub kind: ExprKind,
    /// Its value is settled once the program is instantiated.
    pub is_known: bool,
    pub has_effects: bool,
}

#[derive(Clone, Debug)]
pub enum ExprKind {
    /// A constant of any scalar type.
    Number(BigInt),
    /// A string or a match kind.
    Text(Name),
    /// Every leaf is zero: a type's default value, an invalid header, or `_`.
    Zero,
    /// The components of a tuple, list, struct, stack or valid header, each with its position, as written.
    Aggregate(Rc<[(usize, Expr)]>),
    Name {
        id: DeclId,
        is_writable: bool,
    },
    Component(Rc<Expr>, usize),
    /// An element whose position is not a constant.
    Index(Rc<[Expr; 2]>),
    /// The operand and the lowest bit. The type gives the width.
    Slice(Rc<[Expr; 2]>),
    Property(Rc<Expr>, Property),
    SizeOf(Type, Size),
    Unary(UnaryOp, Rc<Expr>),
    Binary(BinaryOp, Rc<[Expr; 2]>),
    Conditional(Rc<[Expr; 3]>),
    Cast(Rc<Expr>),
    Call(Rc<Call>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Property {
    IsValid,
    Next,
    Last,
    NextIndex,
    Hit,
    ActionRun,
}

#[derive(Clone, Copy, Debug)]
pub struct Size {
    pub is_greatest: bool,
    pub unit_bits: u64,
}

#[derive(Debug)]
pub struct Call {
    pub callee: Callee,
    pub types: Substitution,
    /// In the order of evaluation.
    pub args: Vec<Arg>,
}

#[derive(Debug)]
pub enum Callee {
    Routine(Rc<Routine>),
    ExternFunction(Name),
    Method(Expr, Name),
    /// Of a parser or control.
    Apply(Expr),
    Table(DeclId),
    SetValid(Expr, bool),
    /// `push_front` if the count is positive, and `pop_front` if it is negative.
    Shift(Expr, Expr),
    /// The block is that of a parser or control.
    Constructor(Rc<Object>, Option<Rc<Block>>),
}

#[derive(Clone, Debug)]
pub struct Arg {
    /// That of its parameter.
    pub position: usize,
    pub direction: Direction,
    pub value: Expr,
}

#[derive(Clone, Debug)]
pub struct Param {
    pub id: DeclId,
    pub name: Ident,
    /// As the control plane knows it.
    pub external_name: Name,
    pub direction: Direction,
    pub ty: Type,
    pub default: Option<Expr>,
    pub is_optional: bool,
}

#[derive(Clone, Debug)]
pub struct Signature {
    pub name: Ident,
    pub type_params: Vec<Type>,
    pub params: Vec<Param>,
    pub returns: Type,
}

/// An action or a function.
#[derive(Debug)]
pub struct Routine {
    pub id: DeclId,
    pub signature: Signature,
    /// A leading dot makes it absolute, as it is for each declaration at the top level.
    pub external_name: Name,
    /// Every variable that it, or an action that it calls, names.
    pub mentions: BTreeSet<DeclId>,
    pub body: Vec<Stmt>,
}

#[derive(Debug)]
pub enum Stmt {
    Variable(DeclId, Ident, Type, Option<Expr>),
    /// A constant that depends on a constructor's parameter.
    Constant(DeclId, Expr),
    Assign(Expr, Expr),
    /// The value may name the `DeclId`, which stands for what the target held.
    Update(Expr, DeclId, Expr),
    Evaluate(Expr),
    If(Expr, Vec<Stmt>, Vec<Stmt>),
    Atomic(Span, Vec<Stmt>),
    /// Each case's labels and body, and the body of the default.
    Switch(Expr, Vec<(Vec<Expr>, Vec<Stmt>)>, Vec<Stmt>),
    For {
        condition: Expr,
        update: Vec<Stmt>,
        body: Vec<Stmt>,
    },
    ForEach {
        variable: DeclId,
        ty: Type,
        collection: Collection,
        body: Vec<Stmt>,
    },
    Jump(Jump, Option<Expr>),
}

#[derive(Debug)]
pub enum Collection {
    Range(Expr, Expr),
    Elements(Expr),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Jump {
    Return,
    Exit,
    Break,
    Continue,
}

/// A parser or a control.
#[derive(Debug)]
pub struct Block {
    pub external_name: Name,
    pub params: Vec<Param>,
    pub constructor: Vec<Param>,
    /// What exists once for each instance.
    pub members: Vec<Member>,
    /// What runs on each application: the local variables' declarations, and a control's `apply`.
    pub body: Vec<Stmt>,
    /// A parser's, with `start` first.
    pub states: Vec<State>,
}

#[derive(Debug)]
pub enum Member {
    Constant(DeclId, Expr),
    Instance(Rc<Instance>),
    Table(Rc<Table>),
    ValueSet { id: DeclId, external_name: Name, element: Type, size: Expr },
}

#[derive(Debug)]
pub struct Instance {
    pub id: DeclId,
    pub external_name: Name,
    pub value: Expr,
}

#[derive(Debug)]
pub struct State {
    pub name: String,
    pub body: Vec<Stmt>,
    pub subjects: Vec<Expr>,
    /// The first whose sets all hold is taken. A plain transition is one case with no sets.
    pub cases: Vec<(Vec<Keyset>, Destination)>,
    /// The header stacks whose next index matters here, and the arguments of sub-parsers.
    pub stacks: Vec<Expr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    Accept,
    Reject,
    State(usize),
}

/// The values that one scalar may have. A value set covers as many scalars as its elements hold.
#[derive(Debug)]
pub enum Keyset {
    Any,
    Value(Expr),
    Mask(Expr, Expr),
    Range(Expr, Expr),
    ValueSet(DeclId, usize),
}

#[derive(Debug)]
pub struct Table {
    pub id: DeclId,
    pub span: Span,
    pub external_name: Name,
    pub keys: Vec<Key>,
    pub actions: Vec<ListedAction>,
    pub default_action: BoundAction,
    pub default_is_const: bool,
    pub empty_group_action: Option<BoundAction>,
    pub entries: Vec<Entry>,
    pub entries_are_const: bool,
    pub properties: Vec<Setting>,
}

/// A table's property that the architecture gives a meaning to.
#[derive(Debug)]
pub struct Setting {
    pub name: Ident,
    /// Of an extern that the value constructs.
    pub external_name: Name,
    pub value: Expr,
}

#[derive(Debug)]
pub struct Key {
    pub value: Expr,
    pub kind: Ident,
    /// `None` for an expression that has no obvious name, and no `@name`.
    pub external_name: Option<Name>,
}

#[derive(Debug)]
pub struct ListedAction {
    pub action: Rc<Routine>,
    /// For the parameters that have a direction.
    pub args: Vec<Arg>,
    pub scope: ActionScope,
}

#[derive(Debug)]
pub struct BoundAction {
    /// In the table's list.
    pub position: usize,
    /// For the parameters that have no direction, in their order.
    pub data: Vec<Expr>,
}

#[derive(Debug)]
pub struct Entry {
    pub span: Span,
    pub keysets: Vec<Keyset>,
    pub action: BoundAction,
    /// The higher wins.
    pub priority: u32,
}

impl ExprKind {
    /// A call's arguments are not among them.
    pub fn operands(&self) -> Vec<&Expr> {
        match self {
            Self::Aggregate(items) => items.iter().map(|(_, item)| item).collect(),
            Self::Component(a, _) | Self::Property(a, _) | Self::Unary(_, a) | Self::Cast(a) => vec![a],
            Self::Index(all) | Self::Slice(all) | Self::Binary(_, all) => all.iter().collect(),
            Self::Conditional(all) => all.iter().collect(),
            _ => Vec::new(),
        }
    }
}

impl Expr {
    pub fn new(ty: Type, span: Span, kind: ExprKind) -> Self {
        let operands = kind.operands();
        let is_call =
            matches!(&kind, ExprKind::Call(call) if !matches!(call.callee, Callee::Constructor(..)));
        let is_known = !is_call
            && !matches!(kind, ExprKind::Name { .. })
            && operands.iter().all(|operand| operand.is_known);
        let has_effects = is_call || operands.iter().any(|operand| operand.has_effects);
        Self { ty, span, kind, is_known, has_effects }
    }

    pub fn constant(ty: Type, span: Span, number: impl Into<BigInt>) -> Self {
        Self::new(ty, span, ExprKind::Number(number.into()))
    }

    pub fn number(&self) -> Option<&BigInt> {
        if let ExprKind::Number(number) = &self.kind { Some(number) } else { None }
    }

    pub fn is_constant(&self) -> bool {
        match &self.kind {
            ExprKind::Number(_) | ExprKind::Text(_) | ExprKind::Zero => true,
            ExprKind::Aggregate(items) => items.iter().all(|(_, item)| item.is_constant()),
            _ => false,
        }
    }

    /// The variable that this is, or is a part of.
    pub fn root(&self) -> Option<&Self> {
        match &self.kind {
            ExprKind::Name { .. } => Some(self),
            ExprKind::Component(base, _) | ExprKind::Property(base, Property::Next | Property::Last) => {
                base.root()
            }
            ExprKind::Index(operands) | ExprKind::Slice(operands) => operands[0].root(),
            _ => None,
        }
    }
}

impl Signature {
    /// The parameters of an action that the control plane supplies.
    pub fn data_params(&self) -> impl Iterator<Item = &Param> {
        self.params.iter().filter(|param| param.direction == Direction::None)
    }
}

impl Size {
    pub fn of(self, ty: &Type, span: Span) -> Result<u64> {
        let Some((least, greatest)) = ty.wire_size() else { bail!(span, "`{ty}` has no size in a packet") };
        Ok(if self.is_greatest { greatest } else { least }.div_ceil(self.unit_bits))
    }
}

impl Callee {
    /// Of a function, an action or a method.
    pub fn name(&self) -> Option<&Name> {
        match self {
            Self::Routine(routine) => Some(&routine.signature.name.name),
            Self::ExternFunction(name) | Self::Method(_, name) => Some(name),
            _ => None,
        }
    }
}

impl Key {
    pub fn is_selector(&self) -> bool {
        &*self.kind.name == "selector"
    }
}

impl Table {
    pub fn property(&self, name: &str) -> Option<&Expr> {
        self.properties.iter().find(|setting| *setting.name.name == *name).map(|setting| &setting.value)
    }
}
