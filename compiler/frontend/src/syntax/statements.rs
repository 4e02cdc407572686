//! Parses statements.

use super::ast::{Annotation, BinaryOp, Block, Decl, DeclKind, ExprKind, Stmt, StmtKind};
use super::{NameKind, Parser};
use crate::problem::{Result, ensure};

impl Parser<'_> {
    pub(super) fn block(&mut self) -> Result<Block> {
        let annotations = self.annotations()?;
        self.annotated_block(annotations)
    }

    fn annotated_block(&mut self, annotations: Vec<Annotation>) -> Result<Block> {
        Ok(Block { annotations, stmts: self.scoped(|parser| parser.braced(Self::statement))? })
    }

    pub(super) fn statement(&mut self) -> Result<Stmt> {
        self.nested(|parser| {
            let annotations = parser.annotations()?;
            let start = parser.span();
            let kind = parser.statement_kind(annotations)?;
            Ok(Stmt { span: parser.since(start), kind })
        })
    }

    /// The branch of an `if`, or the body of a loop.
    fn substatement(&mut self) -> Result<Box<Stmt>> {
        let stmt = self.statement()?;
        ensure!(
            !matches!(stmt.kind, StmtKind::Declaration(_)),
            stmt.span,
            "a declaration here needs braces around it"
        );
        Ok(Box::new(stmt))
    }

    /// Two names in a row make a declaration, even if the first is misspelt.
    fn at_declaration(&self) -> bool {
        self.at("const") || self.is_type(0) || self.is_name(0) && self.is_name(1)
    }

    fn statement_kind(&mut self, annotations: Vec<Annotation>) -> Result<StmtKind> {
        if self.at("{") {
            return Ok(StmtKind::Block(self.annotated_block(annotations)?));
        } else if self.at_declaration() {
            return Ok(StmtKind::Declaration(Box::new(self.typed_declaration(annotations)?)));
        } else if self.eat("if") {
            return self.conditional();
        } else if self.eat("switch") {
            return self.switch();
        } else if self.eat("for") {
            return self.scoped(Self::for_loop);
        }

        let kind = if self.at(";") {
            StmtKind::Empty
        } else if self.eat("exit") {
            StmtKind::Exit
        } else if self.eat("break") {
            StmtKind::Break
        } else if self.eat("continue") {
            StmtKind::Continue
        } else if self.eat("return") {
            StmtKind::Return((!self.at(";")).then(|| self.expr()).transpose()?)
        } else {
            self.assignment_or_call()?
        };
        self.expect(";")?;
        Ok(kind)
    }

    fn assignment_or_call(&mut self) -> Result<StmtKind> {
        if !(self.is_name(0) || self.at(".") || self.at("this") || self.at("(")) {
            return Err(self.expected("a statement"));
        }

        let target = self.nested(Self::postfix)?;
        if self.eat("=") {
            return Ok(StmtKind::Assign(target, None, self.expr()?));
        }

        let (symbol, length) = self.operator();
        let compound = BinaryOp::ALL
            .iter()
            .find(|(op, known, _)| symbol.strip_suffix('=') == Some(known) && !op.is_ordering());
        if let Some(&(op, ..)) = compound {
            self.position += length;
            return Ok(StmtKind::Assign(target, Some(op), self.expr()?));
        }

        if matches!(target.kind, ExprKind::Call(..)) {
            Ok(StmtKind::Call(target))
        } else {
            Err(self.expected("`=` or `(`"))
        }
    }

    fn conditional(&mut self) -> Result<StmtKind> {
        self.expect("(")?;
        let condition = self.expr()?;
        self.expect(")")?;

        let then = self.substatement()?;
        let otherwise = self.eat("else").then(|| self.substatement()).transpose()?;
        Ok(StmtKind::If(condition, then, otherwise))
    }

    fn switch(&mut self) -> Result<StmtKind> {
        self.expect("(")?;
        let subject = self.expr()?;
        self.expect(")")?;

        let cases = self.braced(|parser| {
            if parser.at("{") || parser.at("_") {
                return Err(parser.expected("a label"));
            }
            let label = parser.simple_keyset()?;
            parser.expect(":")?;
            let has_body = parser.at("{") || parser.at("@");
            let body = has_body.then(|| parser.block()).transpose()?;
            Ok((label, body))
        })?;
        Ok(StmtKind::Switch(subject, cases))
    }

    fn for_loop(&mut self) -> Result<StmtKind> {
        self.expect("(")?;

        // Try `for (T name in …)` first, and go back if it is the three-clause form.
        let start = self.position;
        self.annotations()?;
        if self.at_declaration() {
            let ty = self.type_ref()?;
            let name = self.declare(NameKind::Value)?;
            if self.eat("in") {
                let collection = self.simple_keyset()?;
                self.expect(")")?;
                return Ok(StmtKind::ForIn { ty, name, collection, body: self.substatement()? });
            }
        }

        self.position = start;
        let init = self.separated(";", Self::loop_clause)?;
        let condition = (!self.at(";")).then(|| self.expr()).transpose()?;
        self.expect(";")?;
        let update = self.separated(")", Self::loop_clause)?;

        Ok(StmtKind::For { init, condition, update, body: self.substatement()? })
    }

    fn loop_clause(&mut self) -> Result<Stmt> {
        let annotations = self.annotations()?;
        let start = self.span();
        let kind = if self.at_declaration() {
            let ty = self.type_ref()?;
            let name = self.declare(NameKind::Value)?;
            StmtKind::Declaration(Box::new(Decl {
                annotations,
                name,
                kind: DeclKind::Variable(ty, self.initializer()?),
            }))
        } else {
            self.assignment_or_call()?
        };
        Ok(Stmt { span: self.since(start), kind })
    }
}
