//! Expressions. They have no effects, and signedness is in the operator, not the value.

use num_bigint::BigUint;
use p4k_artifact::Value;
use serde::{Deserialize, Serialize};

use crate::hash::Crc;
use crate::ids::VarId;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Expr {
    pub width: u32,
    pub kind: ExprKind,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum ExprKind {
    Const(#[serde(with = "hex_number")] BigUint),
    Var(VarId),
    Input(Input),
    Not(Box<Expr>),
    /// Both operands have the result's width, except that a shift's count may have any.
    Binary(BinaryOp, Box<Expr>, Box<Expr>),
    Compare(Comparison, Box<Expr>, Box<Expr>),
    /// A condition, the value if it is 1, and the value if it is 0.
    Select(Box<Expr>, Box<Expr>, Box<Expr>),
    /// The operand's bits from this position up. Bits past its end are zero, so this also widens.
    Slice(Box<Expr>, u32),
    SignExtend(Box<Expr>),
    /// The most significant part first.
    Concat(Vec<Expr>),
    /// A CRC's register after it has taken in whole bytes of data; see [`Crc`].
    Crc(Crc, Box<Expr>, Box<Expr>),
    /// The ones' complement sum of an operand's 16-bit words, which is zero only if all of them are.
    OnesSum(Box<Expr>),
}

/// Arithmetic wraps. A shift by the width or more shifts everything out. `x / 0` is 0, and `x % 0` is `x`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum BinaryOp {
    Add,
    Sub,
    Mul,
    Div,
    Rem,
    And,
    Or,
    Xor,
    ShiftLeft,
    ShiftRight,
    ShiftRightSigned,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Comparison {
    Equal,
    Less,
    LessSigned,
}

/// What a stage knows about its frame. Each is constant for one run of a stage, and zero where it has no
/// meaning.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Input {
    /// A [`Path`].
    Path,
    /// In both stages. Recirculation and resubmission leave it as it is.
    IngressPort,
    EgressPort,
    Instance,
    /// A clone session's, or what `Copies` or `Verdict::Egress` gave.
    ClassOfService,
    /// A clone session's limit in bytes, or zero. The stage applies it with `Op::Truncate`.
    TruncateTo,
    /// The frame's length in bytes when the stage began.
    FrameLength,
    /// Whether no port has the number 0, so that sending there passes the frame on to the next pipeline.
    ZeroPassesOn,
}

impl Input {
    pub fn width(self) -> u32 {
        match self {
            Self::ZeroPassesOn => 1,
            Self::Path | Self::ClassOfService => 8,
            Self::Instance => 16,
            Self::IngressPort | Self::EgressPort | Self::TruncateTo | Self::FrameLength => 32,
        }
    }
}

/// How a frame came to a stage.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Path {
    FromPort = 0,
    Unicast = 1,
    Multicast = 2,
    CloneOfIngress = 3,
    CloneOfEgress = 4,
    Resubmit = 5,
    Recirculate = 6,
}

impl Expr {
    /// Keeps the low `width` bits of `value`.
    pub fn constant(width: u32, value: impl Into<BigUint>) -> Self {
        let value = value.into();
        let value = if value.bits() > u64::from(width) { value & Value::ones(width).0 } else { value };
        Self { width, kind: ExprKind::Const(value) }
    }

    pub fn zero(width: u32) -> Self {
        Self::constant(width, 0u8)
    }

    pub fn boolean(value: bool) -> Self {
        Self::constant(1, u8::from(value))
    }

    pub fn input(input: Input) -> Self {
        Self { width: input.width(), kind: ExprKind::Input(input) }
    }

    pub fn binary(self, op: BinaryOp, right: Self) -> Self {
        Self { width: self.width, kind: ExprKind::Binary(op, Box::new(self), Box::new(right)) }
    }

    pub fn compare(self, comparison: Comparison, right: Self) -> Self {
        Self { width: 1, kind: ExprKind::Compare(comparison, Box::new(self), Box::new(right)) }
    }

    pub fn equals(self, right: Self) -> Self {
        self.compare(Comparison::Equal, right)
    }

    pub fn select(self, then: Self, otherwise: Self) -> Self {
        Self {
            width: then.width,
            kind: ExprKind::Select(Box::new(self), Box::new(then), Box::new(otherwise)),
        }
    }

    pub fn slice(self, low: u32, width: u32) -> Self {
        if low == 0 && width == self.width {
            return self;
        }
        Self { width, kind: ExprKind::Slice(Box::new(self), low) }
    }

    /// Cuts off high bits, or adds zeros.
    pub fn resize(self, width: u32) -> Self {
        self.slice(0, width)
    }

    pub fn resize_signed(self, width: u32) -> Self {
        if width <= self.width {
            return self.resize(width);
        }
        Self { width, kind: ExprKind::SignExtend(Box::new(self)) }
    }

    pub fn concat(parts: Vec<Self>) -> Self {
        Self { width: parts.iter().map(|part| part.width).sum(), kind: ExprKind::Concat(parts) }
    }

    pub fn crc(crc: Crc, register: Self, data: Self) -> Self {
        Self { width: crc.width(), kind: ExprKind::Crc(crc, Box::new(register), Box::new(data)) }
    }

    pub fn ones_sum(self) -> Self {
        Self { width: 16, kind: ExprKind::OnesSum(Box::new(self)) }
    }

    pub fn as_const(&self) -> Option<&BigUint> {
        match &self.kind {
            ExprKind::Const(value) => Some(value),
            _ => None,
        }
    }

    pub fn as_u64(&self) -> Option<u64> {
        self.as_const().and_then(|value| u64::try_from(value).ok())
    }

    pub fn operands(&self) -> Vec<&Self> {
        use ExprKind::*;
        match &self.kind {
            Const(_) | Var(_) | Input(_) => Vec::new(),
            Not(a) | Slice(a, _) | SignExtend(a) | OnesSum(a) => vec![a],
            Binary(_, a, b) | Compare(_, a, b) | Crc(_, a, b) => vec![a, b],
            Select(a, b, c) => vec![a, b, c],
            Concat(parts) => parts.iter().collect(),
        }
    }

    pub fn operands_mut(&mut self) -> Vec<&mut Self> {
        use ExprKind::*;
        match &mut self.kind {
            Const(_) | Var(_) | Input(_) => Vec::new(),
            Not(a) | Slice(a, _) | SignExtend(a) | OnesSum(a) => vec![a],
            Binary(_, a, b) | Compare(_, a, b) | Crc(_, a, b) => vec![a, b],
            Select(a, b, c) => vec![a, b, c],
            Concat(parts) => parts.iter_mut().collect(),
        }
    }

    /// Calls `visit` on this expression and on each one inside it.
    pub fn walk(&self, visit: &mut impl FnMut(&Self)) {
        visit(self);
        for operand in self.operands() {
            operand.walk(visit);
        }
    }

    pub fn for_each_var(&self, visit: &mut impl FnMut(VarId)) {
        self.walk(&mut |expr| {
            if let ExprKind::Var(var) = expr.kind {
                visit(var);
            }
        });
    }
}

impl std::ops::Not for Expr {
    type Output = Self;

    fn not(self) -> Self {
        Self { width: self.width, kind: ExprKind::Not(Box::new(self)) }
    }
}

/// Stores a constant as a `Value` is stored, in hexadecimal.
mod hex_number {
    use num_bigint::BigUint;
    use p4k_artifact::Value;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<S: Serializer>(number: &BigUint, serializer: S) -> Result<S::Ok, S::Error> {
        Value(number.clone()).serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<BigUint, D::Error> {
        Value::deserialize(deserializer).map(|value| value.0)
    }
}
