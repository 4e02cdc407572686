//! Turns the spelling of a type into a type.

use super::{Checker, Symbol};
use crate::limits;
use crate::problem::{Result, bail, ensure};
use crate::source::Span;
use crate::syntax::ast::{self, ObjectKind, Path, RecordKind, TypeRef, TypeRefKind};
use crate::types::{Record, Substitution, Type};

impl Checker<'_> {
    pub(super) fn resolve(&mut self, written: &TypeRef) -> Result<Type> {
        let span = written.span;
        let ty = match &written.kind {
            TypeRefKind::Void => Type::Void,
            TypeRefKind::Bool => Type::Bool,
            TypeRefKind::Error => Type::Error,
            TypeRefKind::MatchKind => Type::MatchKind,
            TypeRefKind::String => Type::String,
            TypeRefKind::Int => Type::Int,
            TypeRefKind::DontCare => bail!(span, "`_` can only be a type argument"),
            TypeRefKind::Bits { width: None, .. } => Type::bit(1),
            TypeRefKind::Bits { signed, width: Some(width) } => {
                let width = self.bounded_constant(width, "a width", limits::BIT_WIDTH)?;
                ensure!(width > 0 || !signed, span, "a signed type cannot have a width of zero");
                Type::Bits { width, signed: *signed }
            }
            TypeRefKind::Varbit(width) => {
                Type::Varbit(self.bounded_constant(width, "a width", limits::BIT_WIDTH)?)
            }
            TypeRefKind::Named(path, args) => self.named_type(path, args.as_deref(), span)?,
            TypeRefKind::Tuple(items) => {
                let items = self.type_args(items)?;
                if let Some(item) = items.iter().find(|item| !fits_in_tuple(item)) {
                    bail!(span, "a tuple cannot hold `{item}`");
                }
                Type::Tuple(items.into())
            }
            TypeRefKind::List(element) => Type::List(self.resolve(element)?.into()),
            TypeRefKind::Stack(element, size) => {
                let element = self.resolve(element)?;
                ensure!(element.is_data(), span, "a stack cannot hold `{element}`");
                Type::Stack(
                    element.into(),
                    self.bounded_constant(size, "a stack's size", limits::STACK_SIZE)?,
                )
            }
        };

        ty.within_limits(span)
    }

    /// Evaluates a constant that must be from 0 to `greatest`. `what` names it in messages.
    pub(super) fn bounded_constant(&mut self, written: &ast::Expr, what: &str, greatest: u32) -> Result<u32> {
        let value = self.numeric(written)?;
        let Some(number) = value.number() else { bail!(value.span, "{what} must be a constant") };
        let Some(size) = u32::try_from(number).ok().filter(|&size| size <= greatest) else {
            bail!(value.span, "{what} must be from 0 to {greatest}, not {number}")
        };
        Ok(size)
    }

    pub(super) fn type_args(&mut self, written: &[TypeRef]) -> Result<Vec<Type>> {
        let resolve = |arg: &TypeRef| match arg.kind {
            TypeRefKind::DontCare => Ok(Type::DontCare),
            _ => self.resolve(arg),
        };
        written.iter().map(resolve).collect()
    }

    fn named_type(&mut self, path: &Path, args: Option<&[TypeRef]>, span: Span) -> Result<Type> {
        let name = &path.ident.name;
        match (self.lookup(path)?, args) {
            (Symbol::Type(ty), None) => Ok(ty),
            (Symbol::Type(_), Some(_)) => {
                bail!(span, "`{name}` is not generic, so it takes no type arguments")
            }
            (Symbol::Generic(_), None) => bail!(span, "`{name}` is generic, so it needs type arguments"),
            (Symbol::Generic(generic), Some(args)) => {
                let args = self.type_args(args)?;
                let is_itself = |ty: &Type| ty.nominal().is_some() && ty.nominal() == generic.nominal();
                ensure!(
                    !args.iter().any(|arg| arg.contains(&is_itself)),
                    span,
                    "`{name}` cannot be among its own type arguments"
                );

                let types = bind_type_args(name, generic.args(), &args, span)?;
                let ty = generic.substitute(&types).within_limits(span)?;
                if let Type::Record(record) = &ty {
                    ensure_legal_fields(record, |_| span)?;
                }
                Ok(ty)
            }
            _ => bail!(span, "`{name}` is not a type"),
        }
    }
}

/// Like [`substitution_of`], for arguments that the program wrote and that must be checked.
pub fn bind_type_args(name: &str, params: &[Type], args: &[Type], span: Span) -> Result<Substitution> {
    ensure!(
        params.len() == args.len(),
        span,
        "`{name}` takes {} type arguments, not {}",
        params.len(),
        args.len()
    );
    if let Some(arg) =
        args.iter().find(|arg| arg.object_kind().is_some_and(|kind| kind != ObjectKind::Extern))
    {
        bail!(span, "`{arg}` cannot be a type argument");
    }

    Ok(substitution_of(params, args))
}

/// Maps each type parameter to the argument at its position.
pub fn substitution_of(params: &[Type], args: &[Type]) -> Substitution {
    let pairs = params.iter().zip(args).filter_map(|(param, arg)| match param {
        Type::Var(var) => Some((var.id, arg.clone())),
        _ => None,
    });
    pairs.collect()
}

pub fn ensure_legal_fields(record: &Record, span_of: impl Fn(usize) -> Span) -> Result<()> {
    let mut varbits = 0;
    for (position, field) in record.fields.iter().enumerate() {
        let is_varbit = matches!(field.ty, Type::Varbit(_));
        let (what, is_legal) = match record.kind {
            RecordKind::Struct => ("struct", field.ty.is_data()),
            RecordKind::Header => ("header", is_varbit || fits_in_header(&field.ty)),
            RecordKind::Union => ("header union", field.ty.is_header() || matches!(field.ty, Type::Var(_))),
        };
        let span = span_of(position);
        ensure!(is_legal, span, "the field `{}` of a {what} cannot have the type `{}`", field.name, field.ty);

        varbits += usize::from(is_varbit && record.kind == RecordKind::Header);
        ensure!(varbits <= 1, span, "a header can have only one `varbit` field");
    }
    Ok(())
}

fn fits_in_tuple(ty: &Type) -> bool {
    match ty {
        Type::DontCare => false,
        Type::Int | Type::String | Type::MatchKind | Type::Tuple(_) => true,
        _ => ty.is_data(),
    }
}

fn fits_in_header(ty: &Type) -> bool {
    match ty.representation() {
        Type::Bool | Type::Bits { .. } | Type::Var(_) | Type::DontCare => true,
        Type::Stack(element, _) => fits_in_header(element),
        Type::Record(record) => {
            record.kind == RecordKind::Struct && record.fields.iter().all(|field| fits_in_header(&field.ty))
        }
        _ => false,
    }
}
