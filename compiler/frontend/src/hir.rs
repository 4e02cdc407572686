//! The high-level IR (HIR): the typed tree that `check` makes and `lower` reads.
//!
//! Names are resolved, conversions are explicit, and constants are folded.

use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;

use num_bigint::BigInt;
use p4k_artifact::declarations::Annotation;
use p4k_artifact::interface::ActionScope;

use crate::problem::{Result, bail};
use crate::source::Span;
use crate::syntax::ast::{BinaryOp, Direction, Ident, Name, UnaryOp};
use crate::types::{DeclId, Object, Substitution, Type};

/// A declaration's annotations, as the control plane is told of them.
pub type Annotations = Rc<[Annotation]>;

#[derive(Default)]
pub struct Program {
    /// The instances at the top level.
    pub instances: HashMap<DeclId, Rc<Instance>>,
    pub main: Option<Rc<Instance>>,
    /// The constants at the top level, among which an architecture finds its special port numbers.
    pub constants: HashMap<Name, Expr>,
    /// The members of `error`. A member's position is its code.
    pub errors: Vec<Name>,
    pub controller_headers: Vec<(Name, Type)>,
    pub type_annotations: HashMap<DeclId, Annotations>,
}

#[derive(Clone, Debug)]
pub struct Expr {
    pub ty: Type,
    pub span: Span,
    pub kind: ExprKind,
    /// Whether it is "compile-time known", in the specification's words. Such a value may depend on a
    /// constructor's parameter, and so not be a constant until the program is instantiated.
    pub is_known: bool,
    /// Whether it contains a call, other than of a constructor.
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
    /// The components of a tuple, list, struct, stack or valid header, in source order. Each comes with
    /// its position in the type.
    Aggregate(Rc<[(usize, Expr)]>),
    Name {
        id: DeclId,
        is_writable: bool,
    },
    /// A field, or an element whose position is a constant.
    Component(Rc<Expr>, usize),
    /// A stack and an index that is not a constant.
    Index(Rc<[Expr; 2]>),
    /// The operand and the lowest bit. The type gives the width.
    Slice(Rc<[Expr; 2]>),
    Property(Rc<Expr>, Property),
    SizeOf(Type, SizeQuery),
    Unary(UnaryOp, Rc<Expr>),
    Binary(BinaryOp, Rc<[Expr; 2]>),
    Conditional(Rc<[Expr; 3]>),
    Cast(Rc<Expr>),
    Call(Rc<Call>),
}

/// A built-in member of a header, a header stack or a table's `apply` result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Property {
    IsValid,
    Next,
    Last,
    NextIndex,
    Hit,
    ActionRun,
}

/// Which of `minSizeInBits`, `minSizeInBytes`, `maxSizeInBits` and `maxSizeInBytes` is asked for.
#[derive(Clone, Copy, Debug)]
pub struct SizeQuery {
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
    /// The `apply` method of a parser or control.
    Apply(Expr),
    Table(DeclId),
    SetValid(Expr, bool),
    /// A stack and a count: `push_front` if the count is positive, and `pop_front` if it is negative.
    Shift(Expr, Expr),
    /// A parser or control comes with its body; an extern or a package has none.
    Constructor(Rc<Object>, Option<Rc<Block>>),
}

#[derive(Clone, Debug)]
pub struct Arg {
    /// The position of its parameter.
    pub position: usize,
    pub direction: Direction,
    pub value: Expr,
}

#[derive(Clone, Debug)]
pub struct Param {
    pub id: DeclId,
    pub name: Ident,
    /// The name that the control plane uses.
    pub external_name: Name,
    pub direction: Direction,
    pub ty: Type,
    pub default: Option<Expr>,
    pub is_optional: bool,
    pub annotations: Annotations,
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
    /// The control-plane name. A leading dot makes it absolute, as for every top-level declaration.
    pub external_name: Name,
    pub annotations: Annotations,
    pub is_action: bool,
    pub is_top_level: bool,
    /// Every variable that its body names, directly or through an action that it calls.
    pub referenced_vars: BTreeSet<DeclId>,
    pub body: Vec<Stmt>,
}

#[derive(Debug)]
pub enum Stmt {
    Variable {
        id: DeclId,
        name: Ident,
        ty: Type,
        initializer: Option<Expr>,
    },
    /// A constant that depends on a constructor's parameter.
    Constant(DeclId, Expr),
    Assign(Expr, Expr),
    /// A compound assignment such as `x += 1`. In `value`, the name `old` is the target's value before it.
    Update {
        target: Expr,
        old: DeclId,
        value: Expr,
    },
    Evaluate(Expr),
    If(Expr, Vec<Stmt>, Vec<Stmt>),
    Atomic(Span, Vec<Stmt>),
    Switch {
        subject: Expr,
        cases: Vec<SwitchCase>,
        default: Vec<Stmt>,
    },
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
pub struct SwitchCase {
    /// More than one if earlier labels fall through to this body.
    pub labels: Vec<Expr>,
    pub body: Vec<Stmt>,
}

/// What a `for … in` loop iterates over.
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
    pub name: Name,
    pub external_name: Name,
    pub params: Vec<Param>,
    pub constructor: Vec<Param>,
    /// The local declarations that exist once for each instance.
    pub members: Vec<BlockMember>,
    /// What runs on each application: the local variables' declarations, and a control's `apply`.
    pub body: Vec<Stmt>,
    /// A parser's states, with `start` first. Empty for a control.
    pub states: Vec<State>,
}

/// A local declaration of a parser or control that is evaluated when the block is instantiated.
#[derive(Debug)]
pub enum BlockMember {
    Constant(DeclId, Expr),
    Instance(Rc<Instance>),
    Table(Rc<Table>),
    ValueSet { id: DeclId, external_name: Name, annotations: Annotations, element: Type, size: Expr },
}

#[derive(Debug)]
pub struct Instance {
    pub id: DeclId,
    pub annotations: Annotations,
    pub external_name: Name,
    pub value: Expr,
}

#[derive(Debug)]
pub struct State {
    pub name: String,
    pub span: Span,
    pub body: Vec<Stmt>,
    /// The expressions in `select(…)`.
    pub subjects: Vec<Expr>,
    /// The first case whose keysets all match is taken. A plain transition is one case with no keysets.
    pub cases: Vec<SelectCase>,
    /// The header stacks whose next index matters here, and the arguments of sub-parsers.
    pub stacks: Vec<Expr>,
}

#[derive(Debug)]
pub struct SelectCase {
    pub keysets: Vec<Keyset>,
    pub destination: Destination,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    Accept,
    Reject,
    State(usize),
}

/// The values that one scalar may have in a `select` case or a table entry.
#[derive(Debug)]
pub enum Keyset {
    Any,
    Value(Expr),
    Mask(Expr, Expr),
    Range(Expr, Expr),
    /// A value set, and how many consecutive scalars it matches.
    ValueSet(DeclId, usize),
}

#[derive(Debug)]
pub struct Table {
    pub id: DeclId,
    pub span: Span,
    pub external_name: Name,
    pub annotations: Annotations,
    pub keys: Vec<Key>,
    pub actions: Vec<ListedAction>,
    pub default_action: BoundAction,
    pub default_is_const: bool,
    pub empty_group_action: Option<BoundAction>,
    pub entries: Vec<Entry>,
    pub entries_are_const: bool,
    pub properties: Vec<TableProperty>,
}

/// A table property other than the keys, actions and entries, such as `size` or `psa_direct_counter`.
#[derive(Debug)]
pub struct TableProperty {
    pub name: Ident,
    pub annotations: Annotations,
    /// The control-plane name for the extern, if `value` constructs one.
    pub external_name: Name,
    pub value: Expr,
}

#[derive(Debug)]
pub struct Key {
    pub value: Expr,
    pub kind: Ident,
    /// `None` for an expression that has no obvious name, and no `@name`.
    pub external_name: Option<Name>,
    pub annotations: Annotations,
}

/// An element of a table's `actions`.
#[derive(Debug)]
pub struct ListedAction {
    pub action: Rc<Routine>,
    /// The arguments for the parameters that have a direction.
    pub args: Vec<Arg>,
    pub scope: ActionScope,
    pub annotations: Annotations,
}

/// An action with its action data, as in an entry or a `default_action`.
#[derive(Debug)]
pub struct BoundAction {
    /// The action's position in the table's `actions`.
    pub position: usize,
    /// The arguments for the directionless parameters, in order.
    pub data: Vec<Expr>,
}

#[derive(Debug)]
pub struct Entry {
    pub span: Span,
    pub keysets: Vec<Keyset>,
    pub action: BoundAction,
    /// The higher priority wins.
    pub priority: u32,
    pub is_const: bool,
}

impl ExprKind {
    /// The direct subexpressions, except for a call's arguments.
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

impl SizeQuery {
    pub fn of(self, ty: &Type, span: Span) -> Result<u64> {
        let Some(size) = ty.wire_size() else { bail!(span, "`{ty}` has no size in a packet") };

        let bits = if self.is_greatest { size.max_bits } else { size.min_bits };
        Ok(bits.div_ceil(self.unit_bits))
    }
}

impl Callee {
    /// The name of the function, action or method, if the callee is one.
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
        let property = self.properties.iter().find(|property| *property.name.name == *name)?;
        Some(&property.value)
    }
}
