//! What expressions evaluate to while the program is lowered.

use std::collections::HashMap;
use std::ops::Range;
use std::rc::Rc;

use num_bigint::BigInt;
use p4k_artifact::TableId;
use p4k_ir::{Expr, VarId};

use super::objects::{Extern, TableInstance};
use crate::hir;
use crate::problem::{Result, bail, unsupported};
use crate::scalar::Scalar;
use crate::source::Span;
use crate::syntax::ast::Name;
use crate::types::{DeclId, Substitution, Type};

#[derive(Clone)]
pub enum Value {
    /// The leaves of a value of a data type.
    Data(Vec<Expr>),
    Int(BigInt),
    Text(Name),
    /// A list, or a tuple that holds something other than data.
    Items(Vec<Value>),
    Block(Rc<BlockInstance>),
    /// A package's arguments.
    Package(Rc<[Value]>),
    Extern(Rc<Extern>),
    Table(Rc<TableInstance>),
    /// A parser's value set.
    Set(TableId),
}

/// An instance of a parser or control.
pub struct BlockInstance {
    pub block: Rc<hir::Block>,
    pub frame: Frame,
    pub span: Span,
}

/// What names mean inside one instance of a parser or control. P4 has no recursion, so the functions and
/// actions that it calls share it.
#[derive(Clone, Default)]
pub struct Frame {
    pub bindings: HashMap<DeclId, Binding>,
    pub types: Substitution,
    /// The instance's control-plane name.
    pub path: Rc<str>,
}

impl Frame {
    /// The full control-plane name of something that is declared in this instance.
    pub fn qualify(&self, name: &str) -> String {
        match name.strip_prefix('.') {
            Some(absolute) => absolute.to_owned(),
            None if self.path.is_empty() => name.to_owned(),
            None => format!("{}.{name}", self.path),
        }
    }
}

/// What a name stands for: variables, or a value that cannot be assigned.
#[derive(Clone)]
pub enum Binding {
    Slot(Slot),
    Value(Value),
}

/// The variables that hold a value: one for each leaf, with consecutive ids.
#[derive(Clone)]
pub struct Slot {
    pub ty: Type,
    pub first: VarId,
}

impl Slot {
    pub fn range(&self) -> Range<u32> {
        self.first.0..self.first.0 + self.ty.leaf_count() as u32
    }

    pub fn vars(&self) -> impl Iterator<Item = VarId> + use<> {
        self.range().map(VarId)
    }

    pub fn component(&self, position: usize) -> Option<Self> {
        let (ty, leaves) = self.ty.component(position)?;
        Some(Self { ty: ty.clone(), first: VarId(self.first.0 + leaves.start as u32) })
    }

    pub fn components(&self) -> impl DoubleEndedIterator<Item = Self> {
        (0..self.ty.component_count()).filter_map(|position| self.component(position))
    }

    pub fn field(&self, name: &str) -> Option<Self> {
        let Type::Record(record) = &self.ty else { return None };
        self.component(record.position(name)?)
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.range().start < other.range().end && other.range().start < self.range().end
    }
}

impl Value {
    pub const VOID: Self = Self::Data(Vec::new());

    pub fn bits(bits: Expr) -> Self {
        Self::Data(if bits.width == 0 { Vec::new() } else { vec![bits] })
    }

    pub fn as_extern(&self) -> Option<&Extern> {
        if let Self::Extern(instance) = self { Some(instance) } else { None }
    }

    pub fn into_leaves(self, span: Span) -> Result<Vec<Expr>> {
        match self {
            Self::Data(leaves) => Ok(leaves),
            _ => unsupported!(span, "this value exists only at compile time, and cannot be used here"),
        }
    }

    pub fn into_scalar(self, span: Span) -> Result<Scalar> {
        match self {
            Self::Int(number) => Ok(Scalar::Int(number)),
            Self::Data(mut leaves) if leaves.len() <= 1 => {
                Ok(Scalar::Bits(leaves.pop().unwrap_or(Expr::zero(0))))
            }
            _ => bail!(span, "expected a number"),
        }
    }

    /// An `int` takes the bits that it needs, and at least 32.
    pub fn into_bits(self, span: Span) -> Result<Expr> {
        Ok(match self.into_scalar(span)? {
            Scalar::Bits(bits) => bits,
            Scalar::Int(number) => {
                let width = (number.bits() as u32).max(32);
                Scalar::Int(number).into_bits(width, false)
            }
        })
    }

    pub fn into_constants(self, span: Span) -> Result<Vec<p4k_artifact::Value>> {
        let constant = |leaf: Expr| match leaf.as_const() {
            Some(value) => Ok(p4k_artifact::Value(value.clone())),
            None => bail!(span, "this must be a compile-time constant"),
        };
        self.into_leaves(span)?.into_iter().map(constant).collect()
    }
}

impl From<Scalar> for Value {
    fn from(scalar: Scalar) -> Self {
        match scalar {
            Scalar::Int(number) => Self::Int(number),
            Scalar::Bits(bits) => Self::bits(bits),
        }
    }
}
