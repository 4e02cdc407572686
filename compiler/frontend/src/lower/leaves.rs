//! Flattens a data type into its leaves, which become IR variables and control-plane fields.
//!
//! ```text
//! header option_t { bit<8> kind; varbit<32> data; }
//!
//! option_t o        o.$valid$            1 bit
//!                   o.kind               8
//!                   o.data              32
//!                   o.data.$length$     32       in bytes
//! ```

use p4k_artifact::interface::{Field, FieldKind};
use p4k_ir::Expr;

use super::Lowerer;
use super::value::Slot;
use crate::limits;
use crate::problem::{Result, ensure, unsupported};
use crate::scalar::Scalar;
use crate::source::Span;
use crate::syntax::ast::Name;
use crate::types::Type;

/// What a leaf holds.
#[derive(Clone, Copy, PartialEq)]
pub enum Role<'a> {
    Scalar(&'a Type),
    Validity,
    /// The next index of a header stack of this size.
    NextIndex(u32),
    VarbitData,
    VarbitLength,
}

pub struct Leaf<'a> {
    pub name: String,
    pub width: u32,
    pub role: Role<'a>,
}

/// The leaves in order, with dotted names that start with `name`.
pub fn leaves<'a>(ty: &'a Type, name: &str) -> Vec<Leaf<'a>> {
    let mut leaves = Vec::with_capacity(ty.leaf_count());
    collect(ty, name, &mut leaves);
    leaves
}

fn collect<'a>(ty: &'a Type, name: &str, leaves: &mut Vec<Leaf<'a>>) {
    // Every leaf repeats its parents' names, so keep only the end of a very long one.
    let name = &name[name.ceil_char_boundary(name.len().saturating_sub(200))..];
    let child = |part: &str| if name.is_empty() { part.to_owned() } else { format!("{name}.{part}") };
    let mut leaf = |name, width, role| leaves.push(Leaf { name, width, role });

    match ty {
        Type::Varbit(width) => {
            leaf(name.to_owned(), width.next_multiple_of(8).max(8), Role::VarbitData);
            leaf(child("$length$"), 32, Role::VarbitLength);
        }
        Type::Record(record) => {
            if ty.is_header() {
                leaf(child("$valid$"), 1, Role::Validity);
            }
            record.fields.iter().for_each(|field| collect(&field.ty, &child(&field.name), leaves));
        }
        Type::Tuple(items) => {
            items.iter().enumerate().for_each(|(at, item)| collect(item, &child(&at.to_string()), leaves))
        }
        Type::Stack(element, size) => {
            leaf(child("$next$"), 32, Role::NextIndex(*size));
            (0..*size).for_each(|at| collect(element, &format!("{name}[{at}]"), leaves));
        }
        _ => {
            if let Some(width) = ty.scalar_width().filter(|&width| width > 0) {
                leaf(name.to_owned(), width, Role::Scalar(ty));
            }
        }
    }
}

pub fn zeros(ty: &Type) -> Vec<Expr> {
    leaves(ty, "").iter().map(|leaf| Expr::zero(leaf.width)).collect()
}

/// Refuses fields that are too many to pass to a table or an extern at once. `what` names them.
pub fn ensure_fits<'a>(what: &str, fields: impl IntoIterator<Item = &'a Field>, span: Span) -> Result<()> {
    let bytes: u32 = fields.into_iter().map(|field| field.width.div_ceil(8)).sum();
    if bytes > limits::RECORD_BYTES {
        unsupported!(span, "{what} has {bytes} bytes, and the limit is {}", limits::RECORD_BYTES);
    }
    Ok(())
}

/// The constant for a member of an `enum`.
pub fn enum_value(ty: &Type, name: &str) -> Option<Expr> {
    let Type::Enum(declared) = ty else { return None };
    let (_, number) = declared.members.iter().find(|(member, _)| **member == *name)?;
    Some(Scalar::Int(number.clone()).into_bits(ty.scalar_width()?, false))
}

/// The name of the `enum` member that has this constant value.
pub fn member_name(ty: &Type, value: &Expr) -> Option<Name> {
    let Type::Enum(declared) = ty else { return None };
    let number = Scalar::Bits(value.clone()).number(ty.is_signed())?;
    declared.members.iter().find(|(_, each)| *each == number).map(|(name, _)| name.clone())
}

impl Lowerer<'_> {
    /// Makes a variable for each leaf of `ty`. They are zero until they are assigned.
    pub(super) fn allocate(&mut self, ty: &Type, name: &str, span: Span) -> Result<Slot> {
        ensure!(ty.is_data(), span, "a variable cannot have the type `{ty}`");
        self.step(span, |_| Ok(()))?;

        let first = self.code.next_var();
        for leaf in leaves(ty, name) {
            let var = self.code.var(leaf.name, leaf.width);
            if let Role::NextIndex(size) = leaf.role {
                self.code.stack_indexes.insert(var, size);
                self.code.set_known(var, Some(0));
            }
        }

        let slot = Slot { ty: ty.clone(), first };
        self.note_headers(&slot);
        Ok(slot)
    }

    /// The leaves of `ty`, as the control plane sees them.
    pub(super) fn fields(&mut self, ty: &Type, name: &str) -> Vec<Field> {
        leaves(ty, name).into_iter().map(|leaf| self.field(leaf)).collect()
    }

    /// The field that describes an extern's index, which is 32 bits unless its type says otherwise.
    pub(super) fn index_field(&mut self, ty: Option<&Type>) -> Field {
        let ty = ty
            .filter(|ty| ty.scalar_width().is_some_and(|width| width > 0))
            .unwrap_or(&const { Type::bit(32) })
            .clone();
        self.field(Leaf {
            name: "index".to_owned(),
            width: ty.scalar_width().unwrap_or(32),
            role: Role::Scalar(&ty),
        })
    }

    fn field(&mut self, leaf: Leaf) -> Field {
        let Leaf { name, width, role } = leaf;
        let value = |number| {
            p4k_artifact::Value(
                Scalar::Int(number).into_bits(width, false).as_const().cloned().unwrap_or_default(),
            )
        };

        let kind = match role {
            Role::Scalar(Type::Enum(declared)) => FieldKind::Enum(
                declared
                    .members
                    .iter()
                    .map(|(name, number)| (name.to_string(), value(number.clone())))
                    .collect(),
            ),
            Role::Scalar(Type::Error) => FieldKind::Enum(
                self.checked
                    .errors
                    .iter()
                    .enumerate()
                    .map(|(code, name)| (name.to_string(), value(code.into())))
                    .collect(),
            ),
            Role::Scalar(ty) if *ty.representation() == Type::Bool => FieldKind::Bool,
            Role::Scalar(ty) if ty.is_signed() => FieldKind::Signed,
            Role::Validity => FieldKind::Bool,
            _ => FieldKind::Unsigned,
        };

        self.code.steps += if let FieldKind::Enum(members) = &kind { members.len() } else { 1 };
        let type_name =
            if let Role::Scalar(Type::New(new)) = role { Some(new.nominal.name.to_string()) } else { None };
        Field { name, width, kind, type_name }
    }
}
