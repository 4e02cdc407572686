//! What is known along one path through a program.
//!
//! A value is a constant, or an unknown with a name. Equal computations on equal unknowns get equal names, so a
//! branch that the path has taken decides every later one that asks the same.
//!
//! ```text
//! extract ethernet              type = Unknown(a)
//! kind = type                   kind = Unknown(a)
//! if type == 0x800 {            a is 0x800
//! } else {                      (a == 0x800) is 0
//!     if kind == 0x800 { … }    not taken
//! ```

use std::hash::{DefaultHasher, Hash, Hasher};

use p4k_ir::{BinaryOp, Comparison, Expr, ExprKind, Input, VarId, evaluate};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Value {
    Constant(u64),
    Unknown(u64),
}

/// Something that a path has a value for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Key {
    Var(VarId),
    /// An unknown that a branch has settled.
    Settled(u64),
    /// An unknown that a branch has compared with a constant.
    Tested(u64),
    /// The checksum, and a digest of the other fields, that an IPv4 header was extracted with.
    OldChecksum(VarId),
    OldFields(VarId),
    /// The label of the last write to an IPv4 header.
    LastWrite(VarId),
    /// The label of the first write to any of the frame's headers.
    FirstWrite,
    PacketPath,
    HasDecided,
    HasLookedUp,
    HasEndedEarly,
    /// An entry has matched that may know which headers the frame has.
    IsVouchedFor,
}

/// Sorted by key. A flat list is the cheapest to copy at each branch.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Path(Vec<(Key, Value)>);

pub fn name_of(what: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    what.hash(&mut hasher);
    hasher.finish()
}

impl Path {
    pub fn get(&self, key: Key) -> Option<Value> {
        self.0.binary_search_by_key(&key, |fact| fact.0).ok().map(|at| self.0[at].1)
    }

    pub fn has(&self, key: Key) -> bool {
        self.get(key).is_some()
    }

    pub fn set(&mut self, key: Key, value: Value) {
        match self.0.binary_search_by_key(&key, |fact| fact.0) {
            Ok(at) => self.0[at].1 = value,
            Err(at) => self.0.insert(at, (key, value)),
        }
    }

    pub fn raise(&mut self, key: Key) {
        self.set(key, Value::Constant(1));
    }

    pub fn facts(&self) -> &[(Key, Value)] {
        &self.0
    }

    pub fn retain(&mut self, keep: impl Fn(Key) -> bool) {
        self.0.retain(|fact| keep(fact.0));
    }

    /// A variable starts as zero.
    pub fn var(&self, var: VarId) -> Value {
        self.get(Key::Var(var)).unwrap_or(Value::Constant(0))
    }

    pub fn assign(&mut self, var: VarId, value: Value) {
        if value != Value::Constant(0) {
            self.set(Key::Var(var), value);
        } else if let Ok(at) = self.0.binary_search_by_key(&Key::Var(var), |fact| fact.0) {
            self.0.remove(at);
        }
    }

    pub fn is_valid(&self, header: VarId) -> bool {
        self.settle(self.var(header)) != Value::Constant(0)
    }

    fn settle(&self, value: Value) -> Value {
        match value {
            Value::Unknown(name) => self.get(Key::Settled(name)).unwrap_or(value),
            Value::Constant(_) => value,
        }
    }

    /// Whether a branch on this path has looked at the value.
    pub fn has_tested(&self, value: Value) -> bool {
        matches!(value, Value::Unknown(name) if self.has(Key::Tested(name)))
    }

    pub fn value(&self, expr: &Expr) -> Value {
        self.settle(match &expr.kind {
            ExprKind::Const(number) => {
                u64::try_from(number).map_or(Value::Unknown(name_of(number)), Value::Constant)
            }
            ExprKind::Var(var) => self.var(*var),
            ExprKind::Input(Input::Path) => self.get(Key::PacketPath).unwrap_or(Value::Constant(0)),
            ExprKind::Input(input) => Value::Unknown(name_of(input)),
            ExprKind::Slice(narrow, 0) if narrow.width <= expr.width => self.value(narrow),
            ExprKind::Select(condition, then, otherwise)
                if let Value::Constant(holds) = self.value(condition) =>
            {
                self.value(if holds == 1 { then } else { otherwise })
            }
            ExprKind::Compare(Comparison::Equal, a, b) => equality(self.value(a), self.value(b)),
            _ => self.compute(expr),
        })
    }

    fn compute(&self, expr: &Expr) -> Value {
        use Value::Constant;
        let operands: Vec<Value> = expr.operands().into_iter().map(|operand| self.value(operand)).collect();

        let detail = match (&expr.kind, &operands[..]) {
            (ExprKind::Not(_), &[Constant(bit)]) if expr.width == 1 => return Constant(bit ^ 1),
            (
                ExprKind::Binary(op @ (BinaryOp::And | BinaryOp::Or), ..),
                &[Constant(bit), other] | &[other, Constant(bit)],
            ) if expr.width == 1 => {
                let decides = bit == u64::from(*op == BinaryOp::Or);
                return if decides { Constant(bit) } else { other };
            }
            (ExprKind::Binary(op, ..), _) => *op as u32,
            (ExprKind::Compare(comparison, ..), _) => *comparison as u32,
            (ExprKind::Slice(_, low), _) => *low,
            _ => 0,
        };

        let is_constant = operands.iter().all(|operand| matches!(operand, Constant(_)));
        let mut leaf =
            |leaf: &Expr| if let Constant(number) = self.value(leaf) { Some(number.into()) } else { None };
        let number = if is_constant { evaluate(expr, &mut leaf) } else { None };

        match number.and_then(|number| u64::try_from(number).ok()) {
            Some(number) => Constant(number),
            None => {
                Value::Unknown(name_of((std::mem::discriminant(&expr.kind), detail, expr.width, operands)))
            }
        }
    }

    /// Adds to `ways` this path for each way in which the condition can be `holds`.
    pub fn assume(mut self, condition: &Expr, holds: bool, ways: &mut Vec<Self>) {
        let name = match self.value(condition) {
            Value::Constant(value) => return ways.extend((value == u64::from(holds)).then_some(self)),
            Value::Unknown(name) => name,
        };

        match &condition.kind {
            ExprKind::Not(inner) => return self.assume(inner, !holds, ways),
            ExprKind::Binary(op @ (BinaryOp::And | BinaryOp::Or), a, b) => {
                // The left operand either decides, or leaves it to the right one.
                let decisive = *op == BinaryOp::Or;
                if holds == decisive {
                    self.clone().assume(a, decisive, ways);
                }

                let mut undecided = Vec::new();
                self.assume(a, !decisive, &mut undecided);
                return undecided.into_iter().for_each(|path| path.assume(b, holds, ways));
            }
            ExprKind::Compare(Comparison::Equal, a, b) => {
                if let (Value::Unknown(unknown), constant @ Value::Constant(_))
                | (constant @ Value::Constant(_), Value::Unknown(unknown)) = (self.value(a), self.value(b))
                {
                    self.raise(Key::Tested(unknown));
                    if holds {
                        self.set(Key::Settled(unknown), constant);
                    }
                }
            }
            _ => {}
        }

        self.set(Key::Settled(name), Value::Constant(holds.into()));
        ways.push(self);
    }
}

fn equality(a: Value, b: Value) -> Value {
    match (a, b) {
        _ if a == b => Value::Constant(1),
        (Value::Constant(_), Value::Constant(_)) => Value::Constant(0),
        _ => Value::Unknown(name_of((a.min(b), a.max(b)))),
    }
}
