//! P4's types.
//!
//! A value of a data type is flattened into a row of scalars, its *leaves*. Each leaf becomes one IR
//! variable.
//!
//! ```text
//! header vlan_t { bit<16> tci; bit<16> kind; }
//!
//! vlan_t[2]    0      1        2     3      4        5     6
//!              next | valid    tci   kind | valid    tci   kind
//!              index  element 0             element 1
//! ```

use std::fmt;
use std::rc::Rc;

use num_bigint::BigInt;

use crate::hir::Annotations;
use crate::limits;
use crate::problem::{Result, ensure};
use crate::source::Span;
use crate::syntax::ast::{Name, ObjectKind, RecordKind};

/// Tells declarations apart, whatever their names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DeclId(pub u32);

#[derive(Clone, Debug, PartialEq)]
pub enum Type {
    Void,
    Bool,
    Int,
    String,
    Error,
    MatchKind,
    Bits {
        width: u32,
        signed: bool,
    },
    Varbit(u32),
    Enum(Rc<Enum>),
    /// Made by a `type` declaration.
    New(Rc<NewType>),
    Record(Rc<Record>),
    Tuple(Rc<[Type]>),
    List(Rc<Type>),
    Stack(Rc<Type>, u32),
    /// An extern, a parser, a control or a package.
    Object(Rc<Object>),
    /// A type parameter.
    Var(Nominal),
    /// `_`, which matches any type.
    DontCare,
    /// The type of `{ name = value }` until its context gives it one. The flag is set if it ends in `...`.
    Fields(Rc<[(Name, Type)]>, bool),
    /// The type of `{#}` until its context gives it one.
    InvalidHeader,
    /// The type of `...` until its context gives it one.
    Default,
    Table(DeclId),
    ApplyResult(DeclId),
    ActionRun(DeclId),
}

/// The identity of a declared type.
#[derive(Clone, Debug)]
pub struct Nominal {
    pub id: DeclId,
    pub name: Name,
}

#[derive(Debug, PartialEq)]
pub struct NewType {
    pub nominal: Nominal,
    pub base: Type,
}

#[derive(Debug)]
pub struct Enum {
    pub nominal: Nominal,
    /// `None` unless it is serializable.
    pub underlying: Option<Type>,
    pub members: Vec<(Name, BigInt)>,
}

/// A struct, header or header union, with `args` already put into its fields.
#[derive(Debug)]
pub struct Record {
    pub nominal: Nominal,
    pub kind: RecordKind,
    pub args: Vec<Type>,
    pub fields: Vec<Field>,
    /// Where each field's leaves start, and then where they all end.
    offsets: Vec<usize>,
    complexity: Complexity,
}

#[derive(Clone, Debug)]
pub struct Field {
    pub name: Name,
    pub ty: Type,
    /// The numbers in its `@field_list`.
    pub field_lists: Vec<BigInt>,
    pub annotations: Annotations,
}

#[derive(Debug, PartialEq)]
pub struct Object {
    pub nominal: Nominal,
    pub kind: ObjectKind,
    pub args: Vec<Type>,
}

/// How many bits a type takes in a packet. The two differ for `varbit` fields.
#[derive(Clone, Copy, Default)]
pub struct WireSize {
    pub min_bits: u64,
    pub max_bits: u64,
}

/// How large a type is once it is written out in full, which [`Type::within_limits`] bounds.
#[derive(Clone, Copy, Debug)]
struct Complexity {
    parts: usize,
    depth: usize,
}

/// The types that type variables stand for.
pub type Substitution = Vec<(DeclId, Type)>;

impl PartialEq for Nominal {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl PartialEq for Enum {
    fn eq(&self, other: &Self) -> bool {
        self.nominal == other.nominal
    }
}

impl PartialEq for Record {
    fn eq(&self, other: &Self) -> bool {
        self.nominal == other.nominal && self.args == other.args
    }
}

impl Record {
    pub fn new(nominal: Nominal, kind: RecordKind, args: Vec<Type>, fields: Vec<Field>) -> Rc<Self> {
        // A header's first leaf is its validity.
        let mut offsets = vec![usize::from(kind == RecordKind::Header)];
        for (position, field) in fields.iter().enumerate() {
            offsets.push(offsets[position].saturating_add(field.ty.leaf_count()));
        }

        let complexity = Complexity::around(fields.iter().map(|field| &field.ty).chain(&args));
        Rc::new(Self { nominal, kind, args, fields, offsets, complexity })
    }

    pub fn position(&self, name: &str) -> Option<usize> {
        self.fields.iter().position(|field| *field.name == *name)
    }
}

impl Complexity {
    /// The complexity of a type that is made of `inner`.
    fn around<'a>(inner: impl Iterator<Item = &'a Type>) -> Self {
        inner.map(Type::complexity).fold(Self { parts: 1, depth: 1 }, |whole, part| Self {
            parts: whole.parts.saturating_add(part.parts),
            depth: whole.depth.max(part.depth + 1),
        })
    }
}

impl Type {
    pub const fn bit(width: u32) -> Self {
        Self::Bits { width, signed: false }
    }

    /// What a `type` or a serializable `enum` is made from.
    pub fn representation(&self) -> &Self {
        match self {
            Self::New(new) => new.base.representation(),
            Self::Enum(declared) => declared.underlying.as_ref().unwrap_or(self),
            _ => self,
        }
    }

    /// The width of a type that one variable holds. Members of `error` and of a plain `enum` count from 0.
    pub fn scalar_width(&self) -> Option<u32> {
        match self.representation() {
            Self::Bool => Some(1),
            Self::Bits { width, .. } => Some(*width),
            Self::Error => Some(limits::ERROR_CODES.ilog2()),
            Self::Enum(declared) => {
                Some(declared.members.len().max(2).next_power_of_two().ilog2().next_multiple_of(8))
            }
            Self::ActionRun(_) => Some(32),
            _ => None,
        }
    }

    pub fn is_signed(&self) -> bool {
        matches!(self.representation(), Self::Bits { signed: true, .. })
    }

    pub fn is_numeric(&self) -> bool {
        matches!(self, Self::Int | Self::Bits { .. })
    }

    pub fn record_kind(&self) -> Option<RecordKind> {
        if let Self::Record(record) = self { Some(record.kind) } else { None }
    }

    pub fn object_kind(&self) -> Option<ObjectKind> {
        if let Self::Object(object) = self { Some(object.kind) } else { None }
    }

    pub fn is_header(&self) -> bool {
        self.record_kind() == Some(RecordKind::Header)
    }

    /// A scalar has one leaf, or none if it has no bits. A `varbit` has its bits and its length in bytes.
    /// A header has its validity and then its fields; a stack has its next index and then its elements.
    pub fn leaf_count(&self) -> usize {
        match self {
            Self::Varbit(_) | Self::ApplyResult(_) => 2,
            Self::Record(record) => record.offsets[record.fields.len()],
            Self::Tuple(items) => items.iter().map(Self::leaf_count).sum(),
            Self::Stack(element, size) => {
                element.leaf_count().saturating_mul(*size as usize).saturating_add(1)
            }
            _ => usize::from(self.scalar_width().is_some_and(|width| width > 0)),
        }
    }

    pub fn component_count(&self) -> usize {
        match self {
            Self::Record(record) => record.fields.len(),
            Self::Tuple(items) => items.len(),
            Self::Stack(_, size) => *size as usize,
            _ => 0,
        }
    }

    /// The type and the leaves of a field or an element.
    pub fn component(&self, position: usize) -> Option<(&Self, std::ops::Range<usize>)> {
        let (ty, start) = match self {
            Self::Record(record) => (&record.fields.get(position)?.ty, record.offsets[position]),
            Self::Tuple(items) => {
                (items.get(position)?, items[..position].iter().map(Self::leaf_count).sum())
            }
            Self::Stack(element, size) if position < *size as usize => {
                (&**element, 1 + position * element.leaf_count())
            }
            _ => return None,
        };

        Some((ty, start..start + ty.leaf_count()))
    }

    pub fn components(&self) -> impl Iterator<Item = (&Self, std::ops::Range<usize>)> {
        (0..self.component_count()).filter_map(|position| self.component(position))
    }

    /// The types directly inside this one.
    pub fn inner(&self) -> Vec<&Self> {
        match self {
            Self::Record(record) => record.fields.iter().map(|field| &field.ty).collect(),
            Self::Tuple(items) => items.iter().collect(),
            Self::Fields(fields, _) => fields.iter().map(|(_, ty)| ty).collect(),
            Self::List(element) | Self::Stack(element, _) => vec![element],
            Self::Object(object) => object.args.iter().collect(),
            Self::New(new) => vec![&new.base],
            _ => Vec::new(),
        }
    }

    pub fn contains(&self, wanted: &impl Fn(&Self) -> bool) -> bool {
        wanted(self) || self.inner().into_iter().any(|inner| inner.contains(wanted))
    }

    /// Whether a variable can have this type.
    pub fn is_data(&self) -> bool {
        match self {
            Self::Varbit(_) | Self::Var(_) | Self::DontCare => true,
            Self::Record(record) if record.args.is_empty() => true,
            Self::Record(_) | Self::Tuple(_) | Self::Stack(..) => self.inner().into_iter().all(Self::is_data),
            Self::ActionRun(_) => false,
            _ => self.scalar_width().is_some(),
        }
    }

    /// `None` for a type that cannot be in a packet.
    pub fn wire_size(&self) -> Option<WireSize> {
        match self.representation() {
            Self::Bool => Some(WireSize { min_bits: 1, max_bits: 1 }),
            Self::Bits { width, .. } => {
                Some(WireSize { min_bits: (*width).into(), max_bits: (*width).into() })
            }
            Self::Varbit(width) => Some(WireSize { min_bits: 0, max_bits: (*width).into() }),
            whole @ (Self::Record(_) | Self::Tuple(_) | Self::Stack(..)) => {
                let is_union = whole.record_kind() == Some(RecordKind::Union);
                let combine = |a: u64, b: u64| if is_union { a.max(b) } else { a + b };

                let mut total = WireSize::default();
                for (ty, _) in whole.components() {
                    let size = ty.wire_size()?;
                    total.min_bits = combine(total.min_bits, size.min_bits);
                    total.max_bits = combine(total.max_bits, size.max_bits);
                }
                Some(total)
            }
            _ => None,
        }
    }

    fn complexity(&self) -> Complexity {
        match self {
            Self::Record(record) => record.complexity,
            Self::Stack(element, size) => {
                let Complexity { parts, depth } = element.complexity();
                Complexity {
                    parts: parts.saturating_mul((*size).max(1) as usize).saturating_add(1),
                    depth: depth + 1,
                }
            }
            _ => Complexity::around(self.inner().into_iter()),
        }
    }

    /// Refuses a type that is too large. Types share their parts, so a short program can describe a vast one.
    pub fn within_limits(self, span: Span) -> Result<Self> {
        let Complexity { parts, depth } = self.complexity();
        ensure!(parts <= limits::TYPE_PARTS, span, "this type has more than {} parts", limits::TYPE_PARTS);
        ensure!(depth <= limits::TYPE_DEPTH, span, "this type nests more than {} deep", limits::TYPE_DEPTH);
        Ok(self)
    }

    /// Replaces type variables. If one is in `substitution` twice, the later entry wins.
    pub fn substitute(&self, substitution: &[(DeclId, Self)]) -> Self {
        let all = |types: &[Self]| types.iter().map(|ty| ty.substitute(substitution)).collect::<Vec<_>>();

        match self {
            _ if substitution.is_empty() => self.clone(),
            Self::Var(var) => {
                substitution.iter().rfind(|(id, _)| *id == var.id).map_or(self, |(_, ty)| ty).clone()
            }
            Self::Record(record) if !record.args.is_empty() => {
                let fields = record
                    .fields
                    .iter()
                    .map(|field| Field { ty: field.ty.substitute(substitution), ..field.clone() });
                Self::Record(Record::new(
                    record.nominal.clone(),
                    record.kind,
                    all(&record.args),
                    fields.collect(),
                ))
            }
            Self::Tuple(items) => Self::Tuple(all(items).into()),
            Self::List(element) => Self::List(element.substitute(substitution).into()),
            Self::Stack(element, size) => Self::Stack(element.substitute(substitution).into(), *size),
            Self::Object(object) => Self::Object(
                Object { nominal: object.nominal.clone(), kind: object.kind, args: all(&object.args) }.into(),
            ),
            _ => self.clone(),
        }
    }

    /// The declaration of a record or an object.
    pub fn nominal(&self) -> Option<&Nominal> {
        match self {
            Self::Record(record) => Some(&record.nominal),
            Self::Object(object) => Some(&object.nominal),
            _ => None,
        }
    }

    /// The type arguments of a record or an object.
    pub fn args(&self) -> &[Self] {
        match self {
            Self::Record(record) => &record.args,
            Self::Object(object) => &object.args,
            _ => &[],
        }
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = |types: &[Self]| types.iter().map(Self::to_string).collect::<Vec<_>>().join(", ");

        match self {
            Self::Void => f.write_str("void"),
            Self::Bool => f.write_str("bool"),
            Self::Int => f.write_str("int"),
            Self::String => f.write_str("string"),
            Self::Error => f.write_str("error"),
            Self::MatchKind => f.write_str("match_kind"),
            Self::Bits { width, signed } => write!(f, "{}<{width}>", if *signed { "int" } else { "bit" }),
            Self::Varbit(width) => write!(f, "varbit<{width}>"),
            Self::Enum(declared) => f.write_str(&declared.nominal.name),
            Self::New(new) => f.write_str(&new.nominal.name),
            Self::Record(record) => f.write_str(&record.nominal.name),
            Self::Object(object) => f.write_str(&object.nominal.name),
            Self::Var(var) => f.write_str(&var.name),
            Self::Tuple(items) => write!(f, "tuple<{}>", list(items)),
            Self::List(element) => write!(f, "list<{element}>"),
            Self::Stack(element, size) => write!(f, "{element}[{size}]"),
            Self::Fields(fields, _) => {
                let fields: Vec<_> = fields.iter().map(|(name, ty)| format!("{ty} {name}")).collect();
                write!(f, "{{ {} }}", fields.join("; "))
            }
            Self::DontCare => f.write_str("_"),
            Self::InvalidHeader => f.write_str("{#}"),
            Self::Default => f.write_str("..."),
            Self::Table(_) => f.write_str("table"),
            Self::ApplyResult(_) => f.write_str("apply_result"),
            Self::ActionRun(_) => f.write_str("action_list"),
        }?;

        if self.args().is_empty() { Ok(()) } else { write!(f, "<{}>", list(self.args())) }
    }
}
