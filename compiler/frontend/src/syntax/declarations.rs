//! Declarations, other than the insides of parsers and controls.

use super::ast::{
    Annotation, Decl, DeclKind, Field, Ident, Method, ObjectKind, Path, RecordKind, TypeRef, TypeRefKind,
};
use super::{NameKind, Parser};
use crate::problem::{Result, ensure};

/// A declaration without its annotations.
type Named = (Ident, DeclKind);

impl Parser<'_> {
    /// Appends one declaration, or two for a `typedef` of a type that is declared in place.
    pub(super) fn top_level(&mut self, declarations: &mut Vec<Decl>) -> Result<()> {
        let annotations = self.annotations()?;
        let (name, kind) = match &*self.peek(0).text {
            "error" if self.peek(1).is("{") => (self.word(), DeclKind::Errors(self.members()?)),
            "match_kind" if self.peek(1).is("{") => (self.word(), DeclKind::MatchKinds(self.members()?)),
            "header" | "header_union" | "struct" | "enum" => self.record_or_enum()?,
            "typedef" | "type" => self.alias(declarations)?,
            "extern" => self.extern_declaration()?,
            "action" => self.action()?,
            "parser" => self.programmable(ObjectKind::Parser)?,
            "control" => self.programmable(ObjectKind::Control)?,
            "package" => self.programmable(ObjectKind::Package)?,
            _ => {
                declarations.push(self.typed_declaration(annotations)?);
                return Ok(());
            }
        };

        declarations.push(Decl { annotations, name, kind });
        Ok(())
    }

    fn members(&mut self) -> Result<Vec<Ident>> {
        self.expect("{")?;
        ensure!(!self.at("}"), self.span(), "expected a name, found `}}`");
        self.separated("}", Self::name)
    }

    fn record_or_enum(&mut self) -> Result<Named> {
        let kind = match &*self.word().name {
            "header" => RecordKind::Header,
            "header_union" => RecordKind::Union,
            "struct" => RecordKind::Struct,
            _ => return self.enumeration(),
        };

        let name = self.declare(NameKind::Type)?;
        self.scoped(|parser| {
            let type_params = parser.type_params()?;
            let fields = parser.braced(Self::field)?;
            Ok((name, DeclKind::Record(kind, type_params, fields)))
        })
    }

    fn field(&mut self) -> Result<Field> {
        let annotations = self.annotations()?;
        let ty = self.type_ref()?;
        let name = self.name()?;
        let ty = self.declarator(ty)?;
        self.expect(";")?;
        Ok(Field { annotations, ty, name })
    }

    fn enumeration(&mut self) -> Result<Named> {
        let underlying = (!self.peek(1).is("{")).then(|| self.type_ref()).transpose()?;
        let name = self.declare(NameKind::Type)?;

        self.expect("{")?;
        ensure!(!self.at("}"), self.span(), "an `enum` needs at least one member");
        let members = self.separated("}", |parser| {
            let member = parser.name()?;
            let value = underlying.as_ref().map(|_| parser.expect("=").and_then(|()| parser.expr()));
            Ok((member, value.transpose()?))
        })?;

        Ok((name, DeclKind::Enum(underlying, members)))
    }

    /// A `typedef` or a `type` declaration.
    fn alias(&mut self, declarations: &mut Vec<Decl>) -> Result<Named> {
        let is_new = &*self.word().name == "type";
        let ty = if ["header", "header_union", "struct", "enum"].iter().any(|word| self.at(word)) {
            let (name, kind) = self.record_or_enum()?;
            declarations.push(Decl { annotations: Vec::new(), name: name.clone(), kind });
            TypeRef {
                span: name.span,
                kind: TypeRefKind::Named(Path { ident: name, is_absolute: false }, None),
            }
        } else {
            self.type_ref()?
        };

        let name = self.declare(NameKind::Type)?;
        self.expect(";")?;
        Ok((name, if is_new { DeclKind::NewType(ty) } else { DeclKind::Typedef(ty) }))
    }

    fn extern_declaration(&mut self) -> Result<Named> {
        self.position += 1;

        // An extern object has a `{` before any `(` or `;`. Otherwise this is an extern function.
        let ending =
            (0..).map(|ahead| &*self.peek(ahead).text).find(|text| ["{", "(", ";", ""].contains(text));
        if ending == Some("{") {
            let name = self.declare(NameKind::Type)?;
            return self.scoped(|parser| {
                let type_params = parser.type_params()?;
                let methods = parser.braced(Self::method)?;
                Ok((name, DeclKind::Extern(type_params, methods)))
            });
        }

        let returns = self.type_ref()?;
        let name = self.declare(NameKind::Value)?;
        let prototype = self.scoped(|parser| parser.prototype(Some(returns)))?;
        self.expect(";")?;
        Ok((name, DeclKind::ExternFunction(prototype)))
    }

    fn method(&mut self) -> Result<Method> {
        let annotations = self.annotations()?;
        let is_abstract = self.eat("abstract");
        // A constructor has no return type.
        let returns = (!self.peek(1).is("(")).then(|| self.type_ref()).transpose()?;
        let name = self.name()?;
        let prototype = self.scoped(|parser| parser.prototype(returns))?;
        self.expect(";")?;
        Ok(Method { annotations, name, prototype, is_abstract })
    }

    pub(super) fn action(&mut self) -> Result<Named> {
        self.position += 1;
        let name = self.declare(NameKind::Value)?;
        ensure!(!self.at("<"), self.span(), "an action cannot have type parameters");

        self.scoped(|parser| Ok((name, DeclKind::Action(parser.prototype(None)?, parser.block()?))))
    }

    /// A constant, a variable, an instance or a function.
    pub(super) fn typed_declaration(&mut self, annotations: Vec<Annotation>) -> Result<Decl> {
        let is_constant = self.eat("const");
        if !is_constant && !self.is_name(0) && self.type_name_length(0).is_none() {
            return Err(self.expected("a declaration"));
        }

        let ty = self.type_ref()?;
        let args = (!is_constant && self.at("(")).then(|| self.arguments()).transpose()?;
        let name = self.declare(NameKind::Value)?;

        let kind = if let Some(args) = args {
            let member = |parser: &mut Self| {
                parser.annotations().and_then(|annotations| parser.typed_declaration(annotations))
            };
            let initializer =
                self.eat("=").then(|| self.scoped(|parser| parser.braced(member))).transpose()?;
            DeclKind::Instance { ty, args, initializer }
        } else if is_constant {
            let ty = self.declarator(ty)?;
            self.expect("=")?;
            DeclKind::Constant(ty, self.expr()?)
        } else if self.at("(") || self.at("<") {
            let kind =
                self.scoped(|parser| Ok(DeclKind::Function(parser.prototype(Some(ty))?, parser.block()?)))?;
            return Ok(Decl { annotations, name, kind });
        } else {
            DeclKind::Variable(self.declarator(ty)?, self.initializer()?)
        };

        self.expect(";")?;
        Ok(Decl { annotations, name, kind })
    }
}
