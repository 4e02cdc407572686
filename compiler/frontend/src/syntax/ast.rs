//! The abstract syntax tree (AST): the program as it is written, with no names resolved.

use std::rc::Rc;

use num_bigint::BigInt;

use crate::preprocess::Token;
use crate::source::Span;

pub type Name = Rc<str>;

#[derive(Clone, Debug)]
pub struct Ident {
    pub name: Name,
    pub span: Span,
}

/// A name, which a leading dot looks up at the top level.
#[derive(Clone, Debug)]
pub struct Path {
    pub ident: Ident,
    pub is_absolute: bool,
}

#[derive(Debug)]
pub struct Annotation {
    pub name: Ident,
    pub is_structured: bool,
    /// Empty for an unstructured annotation that p4k does not interpret.
    pub args: Vec<Argument>,
    /// The tokens between its brackets.
    pub body: Vec<Token>,
}

#[derive(Debug)]
pub struct TypeRef {
    pub span: Span,
    pub kind: TypeRefKind,
}

#[derive(Debug)]
pub enum TypeRefKind {
    Void,
    Bool,
    Error,
    MatchKind,
    String,
    Int,
    DontCare,
    Bits { signed: bool, width: Option<Box<Expr>> },
    Varbit(Box<Expr>),
    Named(Path, Option<Vec<TypeRef>>),
    Tuple(Vec<TypeRef>),
    List(Box<TypeRef>),
    Stack(Box<TypeRef>, Box<Expr>),
}

#[derive(Debug)]
pub struct Expr {
    pub span: Span,
    pub kind: ExprKind,
}

#[derive(Debug)]
pub enum ExprKind {
    /// A literal such as `8w0xff`. `width` is the number of bits, and whether they are signed.
    Number {
        value: BigInt,
        radix: u32,
        width: Option<(u32, bool)>,
    },
    Bool(bool),
    String(Name),
    Path(Path),
    This,
    /// A type before a dot, as in `Colour.RED`, or as the callee of a constructor call.
    Type(TypeRef),
    Member(Box<Expr>, Ident),
    Index(Box<Expr>, Box<Expr>),
    /// `base[high:low]`
    Slice(Box<[Expr; 3]>),
    /// `base[low+:width]`
    SliceFrom(Box<[Expr; 3]>),
    List(Vec<Expr>),
    /// Named fields, and whether `...` follows them.
    Record(Vec<(Ident, Expr)>, bool),
    /// `{#}`
    InvalidHeader,
    /// `...`
    Dots,
    /// `_`, or `default` in a set.
    DontCare,
    Unary(UnaryOp, Box<Expr>),
    Binary(BinaryOp, Box<[Expr; 2]>),
    Conditional(Box<[Expr; 3]>),
    Cast(TypeRef, Box<Expr>),
    /// The callee, any type arguments, and the arguments.
    Call(Box<Expr>, Option<Vec<TypeRef>>, Vec<Argument>),
    /// `value &&& mask`
    Mask(Box<[Expr; 2]>),
    /// `low .. high`
    Range(Box<[Expr; 2]>),
}

#[derive(Debug)]
pub struct Argument {
    pub name: Option<Ident>,
    pub value: Expr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UnaryOp {
    Not,
    Complement,
    Negate,
    Plus,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BinaryOp {
    Or,
    And,
    Equal,
    NotEqual,
    Less,
    Greater,
    LessOrEqual,
    GreaterOrEqual,
    BitOr,
    BitXor,
    BitAnd,
    ShiftLeft,
    ShiftRight,
    Concat,
    Add,
    Sub,
    SaturatingAdd,
    SaturatingSub,
    Mul,
    Div,
    Rem,
}

impl BinaryOp {
    /// Each operator with its symbol and its precedence, in the order of the variants.
    pub const ALL: [(Self, &str, u8); 21] = [
        (Self::Or, "||", 1),
        (Self::And, "&&", 2),
        (Self::Equal, "==", 3),
        (Self::NotEqual, "!=", 3),
        (Self::Less, "<", 4),
        (Self::Greater, ">", 4),
        (Self::LessOrEqual, "<=", 4),
        (Self::GreaterOrEqual, ">=", 4),
        (Self::BitOr, "|", 5),
        (Self::BitXor, "^", 6),
        (Self::BitAnd, "&", 7),
        (Self::ShiftLeft, "<<", 8),
        (Self::ShiftRight, ">>", 8),
        (Self::Concat, "++", 9),
        (Self::Add, "+", 9),
        (Self::Sub, "-", 9),
        (Self::SaturatingAdd, "|+|", 9),
        (Self::SaturatingSub, "|-|", 9),
        (Self::Mul, "*", 10),
        (Self::Div, "/", 10),
        (Self::Rem, "%", 10),
    ];

    pub fn symbol(self) -> &'static str {
        Self::ALL[self as usize].1
    }

    /// A higher precedence binds more tightly.
    pub fn precedence(self) -> u8 {
        Self::ALL[self as usize].2
    }

    pub fn is_ordering(self) -> bool {
        matches!(self, Self::Less | Self::Greater | Self::LessOrEqual | Self::GreaterOrEqual)
    }
}

#[derive(Debug)]
pub struct Stmt {
    pub span: Span,
    pub kind: StmtKind,
}

#[derive(Debug)]
pub enum StmtKind {
    Empty,
    Declaration(Box<Decl>),
    /// A target and a value. With an operator it is a compound assignment, such as `+=`.
    Assign(Expr, Option<BinaryOp>, Expr),
    Call(Expr),
    If(Expr, Box<Stmt>, Option<Box<Stmt>>),
    Block(Block),
    /// The subject, and each label with its body. A label without one falls through.
    Switch(Expr, Vec<(Expr, Option<Block>)>),
    For {
        init: Vec<Stmt>,
        condition: Option<Expr>,
        update: Vec<Stmt>,
        body: Box<Stmt>,
    },
    ForIn {
        ty: TypeRef,
        name: Ident,
        collection: Expr,
        body: Box<Stmt>,
    },
    Return(Option<Expr>),
    Exit,
    Break,
    Continue,
}

#[derive(Debug)]
pub struct Block {
    pub annotations: Vec<Annotation>,
    pub stmts: Vec<Stmt>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    None,
    In,
    Out,
    InOut,
}

impl Direction {
    pub fn writes(self) -> bool {
        matches!(self, Self::Out | Self::InOut)
    }
}

#[derive(Debug)]
pub struct Param {
    pub annotations: Vec<Annotation>,
    pub direction: Direction,
    pub ty: TypeRef,
    pub name: Ident,
    pub default: Option<Expr>,
}

#[derive(Debug, Default)]
pub struct Prototype {
    /// Only functions and methods have one.
    pub returns: Option<TypeRef>,
    pub type_params: Vec<Ident>,
    pub params: Vec<Param>,
}

#[derive(Debug)]
pub struct Decl {
    pub annotations: Vec<Annotation>,
    pub name: Ident,
    pub kind: DeclKind,
}

#[derive(Debug)]
pub enum DeclKind {
    Constant(TypeRef, Expr),
    Variable(TypeRef, Option<Expr>),
    Instance {
        ty: TypeRef,
        args: Vec<Argument>,
        initializer: Option<Vec<Decl>>,
    },
    ValueSet(TypeRef, Expr),
    Errors(Vec<Ident>),
    MatchKinds(Vec<Ident>),
    /// The underlying type, if it is serializable, and the members.
    Enum(Option<TypeRef>, Vec<(Ident, Option<Expr>)>),
    /// The kind, the type parameters and the fields.
    Record(RecordKind, Vec<Ident>, Vec<Field>),
    Typedef(TypeRef),
    NewType(TypeRef),
    /// The type parameters and the methods.
    Extern(Vec<Ident>, Vec<Method>),
    ExternFunction(Prototype),
    Function(Prototype, Block),
    Action(Prototype, Block),
    Table(Vec<Property>),
    /// The type of a parser, control or package.
    Interface(ObjectKind, Prototype),
    Programmable(Box<Programmable>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordKind {
    Struct,
    Header,
    Union,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ObjectKind {
    Extern,
    Parser,
    Control,
    Package,
}

#[derive(Debug)]
pub struct Field {
    pub annotations: Vec<Annotation>,
    pub ty: TypeRef,
    pub name: Ident,
}

#[derive(Debug)]
pub struct Method {
    pub annotations: Vec<Annotation>,
    pub name: Ident,
    pub prototype: Prototype,
    pub is_abstract: bool,
}

/// A parser or a control.
#[derive(Debug)]
pub struct Programmable {
    pub prototype: Prototype,
    pub constructor: Vec<Param>,
    pub locals: Vec<Decl>,
    pub body: Body,
}

#[derive(Debug)]
pub enum Body {
    Parser(Vec<State>),
    Control(Block),
}

#[derive(Debug)]
pub struct State {
    pub name: Ident,
    pub body: Block,
    pub transition: Option<Transition>,
}

#[derive(Debug)]
pub enum Transition {
    To(Ident),
    Select(Vec<Expr>, Vec<(Expr, Ident)>),
}

#[derive(Debug)]
pub struct Property {
    pub annotations: Vec<Annotation>,
    pub name: Ident,
    pub is_const: bool,
    pub value: PropertyValue,
}

#[derive(Debug)]
pub enum PropertyValue {
    Keys(Vec<Key>),
    Actions(Vec<(Vec<Annotation>, Expr)>),
    Entries(Vec<Entry>),
    Other(Expr),
}

#[derive(Debug)]
pub struct Key {
    pub value: Expr,
    pub kind: Ident,
    pub annotations: Vec<Annotation>,
}

#[derive(Debug)]
pub struct Entry {
    pub is_const: bool,
    pub priority: Option<Expr>,
    pub keyset: Expr,
    pub action: Expr,
    pub annotations: Vec<Annotation>,
}
