//! Parameter lists.

use super::{Access, Checker, Symbol, annotations, declared_twice};
use crate::hir::{Param, Signature};
use crate::problem::{Result, bail, ensure};
use crate::syntax::ast::{self, Direction, Ident, ObjectKind, Prototype};
use crate::types::Type;

/// What a parameter list belongs to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ParamOwner {
    Action,
    Function,
    /// An extern function or method.
    Extern,
    ExternConstructor,
    Package,
    /// The type of a parser or control.
    Interface,
    /// A parser or control.
    Block,
    BlockConstructor,
}

impl Checker<'_> {
    /// Declares the type parameters in the present scope.
    pub(super) fn type_params(&mut self, names: &[Ident]) -> Result<Vec<Type>> {
        let declare = |name| {
            let ty = Type::Var(self.nominal(name));
            self.declare(name, Symbol::Type(ty.clone()))?;
            Ok(ty)
        };
        names.iter().map(declare).collect()
    }

    /// Declares the parameters in the present scope.
    pub(super) fn signature(
        &mut self,
        name: &Ident,
        prototype: &Prototype,
        owner: ParamOwner,
    ) -> Result<Signature> {
        let type_params = self.type_params(&prototype.type_params)?;

        let mut returns = Type::Void;
        if let Some(written) = &prototype.returns {
            returns = self.resolve(written)?;
            let is_block = returns.object_kind().is_some_and(|kind| kind != ObjectKind::Extern);
            let is_unsized = returns == Type::Int && owner == ParamOwner::Extern;
            ensure!(!is_block && !is_unsized, written.span, "`{returns}` cannot be a return type");
        }

        Ok(Signature {
            name: name.clone(),
            type_params,
            params: self.params(&prototype.params, owner)?,
            returns,
        })
    }

    pub(super) fn params(&mut self, written: &[ast::Param], owner: ParamOwner) -> Result<Vec<Param>> {
        let mut params: Vec<Param> = Vec::new();
        for param in written {
            let follows_data = params.last().is_some_and(|last| last.direction == Direction::None);
            ensure!(
                !(owner == ParamOwner::Action && follows_data && param.direction != Direction::None),
                param.name.span,
                "an action's parameters that have no direction must come last"
            );
            params.push(self.param(param, owner)?);
        }
        Ok(params)
    }

    fn param(&mut self, written: &ast::Param, owner: ParamOwner) -> Result<Param> {
        self.annotations(&written.annotations)?;
        let name = written.name.clone();
        let direction = written.direction;
        let ty = self.resolve(&written.ty)?;
        ensure_legal(written, &ty, owner)?;

        let is_declaration = matches!(&ty, Type::Object(object) if self.object_decl(object).block.is_some());
        ensure!(
            !is_declaration || owner == ParamOwner::Package,
            written.ty.span,
            "this parameter cannot have the type `{ty}`, which has a body"
        );

        let is_optional = annotations::find(&written.annotations, "optional").is_some();
        let has_body = matches!(
            owner,
            ParamOwner::Action | ParamOwner::Function | ParamOwner::Block | ParamOwner::BlockConstructor
        );
        ensure!(
            !(is_optional && has_body),
            name.span,
            "only externs, packages and types can have `@optional` parameters"
        );

        let mut default = None;
        if let Some(value) = &written.default {
            ensure!(
                !direction.writes(),
                value.span,
                "an `out` or `inout` parameter cannot have a default value"
            );
            ensure!(!is_optional, value.span, "an `@optional` parameter cannot have a default value");
            let value = self.expr(value)?;
            ensure!(value.is_known, value.span, "a default value must be a compile-time constant");
            default = Some(if ty.contains(&|ty| matches!(ty, Type::Var(_))) {
                value
            } else {
                self.coerce(value, &ty)?
            });
        }

        let access = match direction {
            Direction::Out | Direction::InOut => Access::Writable,
            Direction::None if owner != ParamOwner::Action => Access::Known,
            _ => Access::ReadOnly,
        };

        let external_name = self.annotated_name(&written.annotations)?.unwrap_or_else(|| name.name.clone());
        let id = self.declare_variable(&name, ty.clone(), access)?;
        let annotations = self.published(&written.annotations);
        Ok(Param { id, name, external_name, direction, ty, default, is_optional, annotations })
    }
}

/// Refuses a direction or a type that this kind of parameter list cannot have.
fn ensure_legal(param: &ast::Param, ty: &Type, owner: ParamOwner) -> Result<()> {
    let span = param.ty.span;
    if param.direction != Direction::None {
        let is_constructor = matches!(
            owner,
            ParamOwner::ExternConstructor | ParamOwner::BlockConstructor | ParamOwner::Package
        );
        ensure!(!is_constructor, span, "a constructor's parameter cannot have a direction");
        let is_directionless = matches!(ty, Type::Int | Type::String | Type::Object(_));
        ensure!(!is_directionless, span, "a parameter of type `{ty}` cannot have a direction");
    }

    let is_legal = match (ty.object_kind(), owner) {
        (_, ParamOwner::Action) => ty.is_data() || matches!(ty, Type::String | Type::List(_)),
        (None, _) => *ty != Type::Void,
        (Some(ObjectKind::Extern), _) | (_, ParamOwner::Package) => true,
        (Some(kind), _) => kind != ObjectKind::Package && owner == ParamOwner::BlockConstructor,
    };
    if !is_legal {
        bail!(span, "this parameter cannot have the type `{ty}`");
    }
    Ok(())
}

/// Overloads must differ in the number or the names of their parameters.
pub fn ensure_distinct<'a>(added: &Signature, mut known: impl Iterator<Item = &'a Signature>) -> Result<()> {
    let is_alike = |other: &&Signature| {
        other.name.name == added.name.name
            && other.params.len() == added.params.len()
            && added
                .params
                .iter()
                .all(|param| other.params.iter().any(|each| each.name.name == param.name.name))
    };

    known.find(is_alike).map_or(Ok(()), |first| Err(declared_twice(&added.name, first.name.span)))
}
