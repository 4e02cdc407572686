//! Types, parameters and annotations.

use super::ast::{Annotation, Direction, Expr, Ident, Param, Path, Prototype, TypeRef, TypeRefKind};
use super::{NameKind, Parser};
use crate::preprocess::TokenKind;
use crate::problem::{Result, ensure};

const TYPE_KEYWORDS: [&str; 9] =
    ["bit", "bool", "error", "int", "match_kind", "string", "tuple", "varbit", "void"];

/// The unstructured annotations whose bodies are expressions. Those of the rest are any balanced tokens.
const ANNOTATIONS_WITH_ARGUMENTS: [&str; 14] = [
    "atomic",
    "controller_header",
    "defaultonly",
    "deprecated",
    "field_list",
    "hidden",
    "match",
    "name",
    "noSideEffects",
    "noWarn",
    "optional",
    "priority",
    "pure",
    "tableonly",
];

impl Parser<'_> {
    /// If a type's name starts `ahead` tokens on, how many tokens it has: two with a leading dot, or one.
    pub(super) fn type_name_length(&self, ahead: usize) -> Option<usize> {
        let token = self.peek(ahead);
        if token.is(".") {
            return (self.scopes[0].get(&self.peek(ahead + 1).text) == Some(&NameKind::Type)).then_some(2);
        }

        let is_type = TYPE_KEYWORDS.contains(&&*token.text)
            || match self.name_kind(&token.text) {
                Some(kind) => kind == NameKind::Type,
                None => token.is("list") && self.peek(ahead + 1).is("<"),
            };
        is_type.then_some(1)
    }

    /// Whether a type stands `ahead`, other than one that begins an expression such as `Colour.RED`.
    pub(super) fn is_type(&self, ahead: usize) -> bool {
        self.type_name_length(ahead)
            .is_some_and(|length| !self.peek(self.past_type_args(ahead + length)).is("."))
    }

    /// The offset past the type arguments that open at `ahead`. It is `ahead` itself if there are none, or
    /// if they do not close within 64 tokens.
    fn past_type_args(&self, ahead: usize) -> usize {
        let mut open = 0;
        for at in ahead..ahead + 64 {
            open += i32::from(self.peek(at).is("<")) - i32::from(self.peek(at).is(">"));
            if open <= 0 {
                return if at == ahead { ahead } else { at + 1 };
            }
        }
        ahead
    }

    pub(super) fn path(&mut self) -> Result<Path> {
        let is_absolute = self.eat(".");
        Ok(Path { ident: self.name()?, is_absolute })
    }

    pub(super) fn type_ref(&mut self) -> Result<TypeRef> {
        self.nested(|parser| {
            let start = parser.span();
            let kind = parser.element_type()?;
            parser.dimensions(TypeRef { span: parser.since(start), kind })
        })
    }

    /// Any `[size]` after a type.
    fn dimensions(&mut self, mut ty: TypeRef) -> Result<TypeRef> {
        while self.eat("[") {
            self.add_level()?;
            let size = self.expr()?;
            self.expect("]")?;
            ty =
                TypeRef { span: self.since(ty.span), kind: TypeRefKind::Stack(Box::new(ty), Box::new(size)) };
        }
        Ok(ty)
    }

    /// Any `[size]` after a declared name, where the first is the outermost, as in C.
    pub(super) fn declarator(&mut self, ty: TypeRef) -> Result<TypeRef> {
        if !self.eat("[") {
            return Ok(ty);
        }

        let size = self.expr()?;
        self.expect("]")?;
        let element = self.nested(|parser| parser.declarator(ty))?;

        Ok(TypeRef {
            span: self.since(element.span),
            kind: TypeRefKind::Stack(Box::new(element), Box::new(size)),
        })
    }

    fn element_type(&mut self) -> Result<TypeRefKind> {
        let is_list = self.at("list") && self.peek(1).is("<");
        if !is_list && (self.is_name(0) || self.at(".")) {
            let path = self.path()?;
            return Ok(TypeRefKind::Named(path, self.at("<").then(|| self.type_args()).transpose()?));
        }

        if !is_list && !self.at("_") && self.type_name_length(0).is_none() {
            return Err(self.expected("a type"));
        }

        Ok(match &*self.word().name {
            "void" => TypeRefKind::Void,
            "bool" => TypeRefKind::Bool,
            "error" => TypeRefKind::Error,
            "match_kind" => TypeRefKind::MatchKind,
            "string" => TypeRefKind::String,
            "int" if self.at("<") => TypeRefKind::Bits { signed: true, width: Some(self.width()?) },
            "int" => TypeRefKind::Int,
            "bit" => {
                TypeRefKind::Bits { signed: false, width: self.at("<").then(|| self.width()).transpose()? }
            }
            "varbit" => TypeRefKind::Varbit(self.width()?),
            "tuple" => TypeRefKind::Tuple(self.type_args()?),
            "list" => TypeRefKind::List(Box::new(self.one_type_arg()?)),
            _ => TypeRefKind::DontCare,
        })
    }

    fn width(&mut self) -> Result<Box<Expr>> {
        self.expect("<")?;
        let width = self.nested(Self::width_expr)?;
        self.expect(">")?;
        Ok(Box::new(width))
    }

    pub(super) fn one_type_arg(&mut self) -> Result<TypeRef> {
        self.expect("<")?;
        let ty = self.type_ref()?;
        self.expect(">")?;
        Ok(ty)
    }

    pub(super) fn type_args(&mut self) -> Result<Vec<TypeRef>> {
        self.expect("<")?;
        self.separated(">", Self::type_ref)
    }

    pub(super) fn type_params(&mut self) -> Result<Vec<Ident>> {
        if !self.eat("<") {
            return Ok(Vec::new());
        }

        ensure!(!self.at(">"), self.span(), "expected a type parameter, found `>`");
        self.separated(">", |parser| parser.declare(NameKind::Type))
    }

    /// The type parameters and parameters of anything that is called. Declares them in the present scope.
    pub(super) fn prototype(&mut self, returns: Option<TypeRef>) -> Result<Prototype> {
        Ok(Prototype { returns, type_params: self.type_params()?, params: self.params()? })
    }

    pub(super) fn params(&mut self) -> Result<Vec<Param>> {
        self.expect("(")?;
        self.separated(")", |parser| {
            let annotations = parser.annotations()?;
            let directions = [("in", Direction::In), ("out", Direction::Out), ("inout", Direction::InOut)];
            let direction =
                directions.into_iter().find(|(word, _)| parser.eat(word)).map_or(Direction::None, |it| it.1);

            let ty = parser.type_ref()?;
            let name = parser.declare(NameKind::Value)?;
            let ty = parser.declarator(ty)?;

            Ok(Param { annotations, direction, ty, name, default: parser.initializer()? })
        })
    }

    pub(super) fn initializer(&mut self) -> Result<Option<Expr>> {
        self.eat("=").then(|| self.expr()).transpose()
    }

    pub(super) fn annotations(&mut self) -> Result<Vec<Annotation>> {
        let mut annotations = Vec::new();
        while self.eat("@") {
            annotations.push(self.annotation()?);
        }
        Ok(annotations)
    }

    /// What follows an `@`.
    fn annotation(&mut self) -> Result<Annotation> {
        if self.peek(0).kind != TokenKind::Word {
            return Err(self.expected("an annotation's name"));
        }
        let name = self.word();

        let start = self.position;
        let is_structured = self.eat("[");
        let mut args = Vec::new();
        if is_structured {
            args = self.separated("]", Self::argument)?;
            let is_uniform = args.windows(2).all(|pair| pair[0].name.is_some() == pair[1].name.is_some());
            ensure!(
                is_uniform,
                name.span,
                "a structured annotation holds either values or `key = value` pairs, not both"
            );
        } else if &*name.name == "pragma" {
            while !self.peek(0).starts_line {
                self.position += 1;
            }
        } else if self.eat("(") {
            if ANNOTATIONS_WITH_ARGUMENTS.contains(&&*name.name) {
                args = self.separated(")", Self::argument)?;
            } else {
                self.skip_to_closing_parenthesis()?;
            }
        }

        let body = match &self.tokens[start..self.position] {
            [_, inside @ .., _] if &*name.name != "pragma" => inside.to_vec(),
            _ => Vec::new(),
        };
        Ok(Annotation { name, is_structured, args, body })
    }

    fn skip_to_closing_parenthesis(&mut self) -> Result<()> {
        let mut open = 1usize;
        while open > 0 {
            if self.is_done() {
                return Err(self.expected("`)`"));
            }
            open = open + usize::from(self.at("(")) - usize::from(self.at(")"));
            self.position += 1;
        }
        Ok(())
    }
}
