//! Parsers, controls and tables.

use super::ast::{
    Annotation, Block, Body, Decl, DeclKind, Entry, Expr, Ident, Key, ObjectKind, Programmable, Property,
    PropertyValue, State, Transition,
};
use super::{NameKind, Parser};
use crate::problem::Result;

impl Parser<'_> {
    pub(super) fn programmable(&mut self, kind: ObjectKind) -> Result<(Ident, DeclKind)> {
        self.position += 1;
        let name = self.declare(NameKind::Type)?;

        self.scoped(|parser| {
            let prototype = parser.prototype(None)?;
            if kind == ObjectKind::Package || parser.at(";") {
                parser.expect(";")?;
                return Ok((name, DeclKind::Interface(kind, prototype)));
            }

            let constructor = if parser.at("(") { parser.params()? } else { Vec::new() };
            parser.expect("{")?;
            let (locals, body) =
                if kind == ObjectKind::Parser { parser.parser_body() } else { parser.control_body()? };
            parser.close_brace()?;

            let programmable = Programmable { prototype, constructor, locals, body };
            Ok((name, DeclKind::Programmable(Box::new(programmable))))
        })
    }

    fn control_body(&mut self) -> Result<(Vec<Decl>, Body)> {
        let locals = self.items_until("apply", |parser| {
            let annotations = parser.annotations()?;
            let (name, kind) = if parser.at("action") {
                parser.action()?
            } else if parser.eat("table") {
                (parser.declare(NameKind::Value)?, DeclKind::Table(parser.braced(Self::property)?))
            } else {
                return parser.typed_declaration(annotations);
            };
            Ok(Decl { annotations, name, kind })
        });

        self.expect("apply")?;
        Ok((locals, Body::Control(self.block()?)))
    }

    fn parser_body(&mut self) -> (Vec<Decl>, Body) {
        let mut locals = Vec::new();
        let mut states = Vec::new();

        self.items_until("}", |parser| {
            let annotations = parser.annotations()?;
            if parser.eat("state") {
                states.push(parser.state(annotations)?);
            } else if !states.is_empty() {
                return Err(parser.expected("`state`"));
            } else if parser.eat("value_set") {
                locals.push(parser.value_set(annotations)?);
                parser.expect(";")?;
            } else {
                locals.push(parser.typed_declaration(annotations)?);
            }
            Ok(())
        });

        (locals, Body::Parser(states))
    }

    fn state(&mut self, annotations: Vec<Annotation>) -> Result<State> {
        let name = self.name()?;

        self.scoped(|parser| {
            parser.expect("{")?;
            let stmts = parser.items_until("transition", Self::statement);
            let transition = parser.eat("transition").then(|| parser.transition()).transpose()?;
            parser.close_brace()?;

            Ok(State { name, body: Block { annotations, stmts }, transition })
        })
    }

    fn value_set(&mut self, annotations: Vec<Annotation>) -> Result<Decl> {
        let ty = self.one_type_arg()?;
        self.expect("(")?;
        let size = self.expr()?;
        self.expect(")")?;
        let name = self.declare(NameKind::Value)?;

        Ok(Decl { annotations, name, kind: DeclKind::ValueSet(ty, size) })
    }

    fn transition(&mut self) -> Result<Transition> {
        if !self.eat("select") {
            return Ok(Transition::To(self.terminated(Self::name)?));
        }

        self.expect("(")?;
        let subjects = self.separated(")", Self::expr)?;

        let cases = self.braced(|parser| {
            let keyset = parser.keyset()?;
            parser.expect(":")?;
            Ok((keyset, parser.terminated(Self::name)?))
        })?;
        Ok(Transition::Select(subjects, cases))
    }

    /// An item and the `;` after it.
    fn terminated<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let item = parse(self)?;
        self.expect(";")?;
        Ok(item)
    }

    fn property(&mut self) -> Result<Property> {
        let annotations = self.annotations()?;
        let is_const = self.eat("const");
        let name = self.name()?;
        self.expect("=")?;

        let value = match &*name.name {
            "key" => PropertyValue::Keys(self.braced(Self::key)?),
            "actions" => PropertyValue::Actions(
                self.braced(|parser| Ok((parser.annotations()?, parser.terminated(Self::expr)?)))?,
            ),
            "entries" => PropertyValue::Entries(self.braced(Self::entry)?),
            _ => PropertyValue::Other(self.terminated(Self::expr)?),
        };
        Ok(Property { annotations, name, is_const, value })
    }

    fn key(&mut self) -> Result<Key> {
        let value = self.expr()?;
        self.expect(":")?;
        let kind = self.name()?;
        let annotations = self.terminated(Self::annotations)?;

        Ok(Key { value, kind, annotations })
    }

    fn entry(&mut self) -> Result<Entry> {
        let is_const = self.eat("const");
        let priority = self.entry_priority()?;
        let keyset = self.keyset()?;
        self.expect(":")?;
        let action = self.expr()?;
        let annotations = self.terminated(Self::annotations)?;

        Ok(Entry { is_const, priority, keyset, action, annotations })
    }

    fn entry_priority(&mut self) -> Result<Option<Expr>> {
        if !(self.at("priority") && self.peek(1).is("=")) {
            return Ok(None);
        }

        self.position += 2;
        let priority = self.primary()?;
        self.expect(":")?;
        Ok(Some(priority))
    }
}
