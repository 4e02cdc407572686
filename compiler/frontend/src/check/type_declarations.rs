//! Declarations of types.

use std::rc::Rc;

use super::signatures::{ParamOwner, ensure_distinct};
use super::type_refs::ensure_legal_fields;
use super::{AbstractMethod, Checker, ObjectDecl, Symbol, annotations, ensure_unique};
use crate::hir::{Expr, ExprKind, Signature};
use crate::limits;
use crate::problem::{Result, bail, ensure};
use crate::syntax::ast::{self, Decl, Ident, Method, ObjectKind, Prototype, RecordKind, TypeRef};
use crate::types::{Enum, Field, NewType, Object, Record, Type};

impl Checker<'_> {
    pub(super) fn declare_type(&mut self, name: &Ident, ty: Type) -> Result<()> {
        let ty = ty.within_limits(name.span)?;
        self.declare(name, if ty.args().is_empty() { Symbol::Type(ty) } else { Symbol::Generic(ty) })
    }

    pub(super) fn errors(&mut self, names: &[Ident]) -> Result<()> {
        for Ident { name, span } in names {
            ensure!(!self.program.errors.contains(name), *span, "`error.{name}` is declared twice");
            let is_full = self.program.errors.len() == limits::ERROR_CODES;
            ensure!(!is_full, *span, "a program has at most {} errors", limits::ERROR_CODES);
            self.program.errors.push(name.clone());
        }
        Ok(())
    }

    pub(super) fn match_kinds(&mut self, names: &[Ident]) -> Result<()> {
        names.iter().try_for_each(|ident| {
            let kind = Expr::new(Type::MatchKind, ident.span, ExprKind::Text(ident.name.clone()));
            self.declare(ident, Symbol::Value(kind))
        })
    }

    pub(super) fn enumeration(
        &mut self,
        name: &Ident,
        underlying: Option<&TypeRef>,
        written: &[(Ident, Option<ast::Expr>)],
    ) -> Result<()> {
        ensure_unique(written.iter().map(|(member, _)| member))?;

        let Some(underlying) = underlying else {
            let members = written
                .iter()
                .enumerate()
                .map(|(position, (member, _))| (member.name.clone(), position.into()));
            let declared = Enum { nominal: self.nominal(name), underlying: None, members: members.collect() };
            return self.declare_type(name, Type::Enum(declared.into()));
        };

        let ty = self.resolve(underlying)?;
        ensure!(
            matches!(ty, Type::Bits { .. }),
            underlying.span,
            "an `enum` is made from `bit<W>` or `int<W>`, not `{ty}`"
        );

        let mut members = Vec::new();
        self.scoped(|checker| {
            for (member, value) in
                written.iter().filter_map(|(member, value)| Some((member, value.as_ref()?)))
            {
                let given = checker.expr(value)?;
                let value = checker.coerce(given.clone(), &ty)?;
                let Some(number) = value.number() else {
                    bail!(value.span, "an `enum` member's value must be a constant")
                };
                ensure!(given.number() == Some(number), value.span, "this value does not fit in `{ty}`");
                members.push((member.name.clone(), number.clone()));
                checker.declare(member, Symbol::Value(value))?;
            }
            Ok(())
        })?;

        let declared = Enum { nominal: self.nominal(name), underlying: Some(ty), members };
        self.declare_type(name, Type::Enum(declared.into()))
    }

    pub(super) fn record(
        &mut self,
        decl: &Decl,
        kind: RecordKind,
        type_params: &[Ident],
        written: &[ast::Field],
    ) -> Result<()> {
        ensure_unique(written.iter().map(|field| &field.name))?;

        let record = self.scoped(|checker| {
            let args = checker.type_params(type_params)?;
            let fields = written.iter().map(|field| checker.field(field)).collect::<Result<_>>()?;
            Ok(Record::new(checker.nominal(&decl.name), kind, args, fields))
        })?;
        ensure_legal_fields(&record, |position| written[position].ty.span)?;

        if let Some(annotation) = annotations::find(&decl.annotations, "controller_header") {
            let name = self.annotation_text(annotation)?;
            self.program.controller_headers.push((name, Type::Record(record.clone())));
        }
        self.declare_type(&decl.name, Type::Record(record))
    }

    fn field(&mut self, field: &ast::Field) -> Result<Field> {
        self.annotations(&field.annotations)?;
        let mut field_lists = Vec::new();
        let lists = field.annotations.iter().filter(|annotation| &*annotation.name.name == "field_list");
        for arg in lists.flat_map(|annotation| &annotation.args) {
            field_lists
                .push(self.bounded_constant(&arg.value, "a field list's number", u8::MAX.into())?.into());
        }

        let annotations = self.published(&field.annotations);
        Ok(Field { name: field.name.name.clone(), ty: self.resolve(&field.ty)?, field_lists, annotations })
    }

    pub(super) fn new_type(&mut self, name: &Ident, written: &TypeRef) -> Result<()> {
        let base = self.resolve(written)?;
        ensure!(
            matches!(base, Type::Bool | Type::Bits { .. } | Type::New(_)),
            written.span,
            "`type` applies to `bit<W>`, `int<W>`, `bool` and other `type`s, not to `{base}`"
        );

        let ty = Type::New(NewType { nominal: self.nominal(name), base }.into());
        self.declare_type(name, ty)
    }

    pub(super) fn declare_object(
        &mut self,
        name: &Ident,
        kind: ObjectKind,
        object: ObjectDecl,
    ) -> Result<()> {
        let nominal = self.nominal(name);
        let args = object.type_params.clone();
        self.objects.insert(nominal.id, object.into());
        self.declare_type(name, Type::Object(Object { nominal, kind, args }.into()))
    }

    pub(super) fn interface(&mut self, name: &Ident, kind: ObjectKind, prototype: &Prototype) -> Result<()> {
        let owner = if kind == ObjectKind::Package { ParamOwner::Package } else { ParamOwner::Interface };
        let mut signature = self.scoped(|checker| checker.signature(name, prototype, owner))?;

        let mut object =
            ObjectDecl { type_params: std::mem::take(&mut signature.type_params), ..ObjectDecl::default() };
        match kind {
            ObjectKind::Package => object.constructors.push(signature),
            _ => object.methods.push(as_apply(signature)),
        }
        self.declare_object(name, kind, object)
    }

    pub(super) fn extern_object(
        &mut self,
        name: &Ident,
        type_params: &[Ident],
        methods: &[Method],
    ) -> Result<()> {
        let nominal = self.nominal(name);
        let ty = self.scoped(|checker| {
            let mut object =
                ObjectDecl { type_params: checker.type_params(type_params)?, ..ObjectDecl::default() };

            let args = object.type_params.clone();
            let ty =
                Type::Object(Rc::new(Object { nominal: nominal.clone(), kind: ObjectKind::Extern, args }));

            for method in methods {
                checker.method(name, method, &mut object)?;
            }

            checker.objects.insert(nominal.id, object.into());
            Ok(ty)
        })?;
        self.declare_type(name, ty)
    }

    fn method(&mut self, owner: &Ident, method: &Method, object: &mut ObjectDecl) -> Result<()> {
        self.annotations(&method.annotations)?;
        let Ident { name, span } = &method.name;

        let is_constructor = *name == owner.name;
        match (is_constructor, &method.prototype.returns) {
            (true, Some(_)) => bail!(*span, "a constructor cannot have a return type"),
            (false, None) => bail!(*span, "the method `{name}` has no return type"),
            _ => {}
        }

        let kind = if is_constructor { ParamOwner::ExternConstructor } else { ParamOwner::Extern };
        let signature = self.scoped(|checker| checker.signature(&method.name, &method.prototype, kind))?;
        if method.is_abstract {
            let is_optional = annotations::find(&method.annotations, "optional").is_some();
            object.abstract_methods.push(AbstractMethod { position: object.methods.len(), is_optional });
        }

        let overloads = if is_constructor { &mut object.constructors } else { &mut object.methods };
        ensure_distinct(&signature, overloads.iter())?;
        overloads.push(signature);
        Ok(())
    }
}

/// The signature of a parser or control, as that of its `apply` method.
pub fn as_apply(signature: Signature) -> Signature {
    Signature { name: Ident { name: "apply".into(), ..signature.name }, ..signature }
}
