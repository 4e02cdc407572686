//! Instantiation, and the control-plane names that it gives.
//!
//! ```text
//! control Acl() { table rules { … } … }
//! control Main(…) { Acl() inbound;  Acl() outbound; … }
//!
//! tables: Main.inbound.rules, Main.outbound.rules
//! ```

use std::rc::Rc;

use super::value::{Binding, BlockInstance, Frame, Value};
use super::{Lowerer, NameClaim};
use crate::hir::{self, BlockMember, Call, Callee, ExprKind};
use crate::limits;
use crate::problem::{Problem, Result, bail, ensure, unsupported};
use crate::source::Span;
use crate::syntax::ast::ObjectKind;
use crate::types::{DeclId, Type};

impl Lowerer<'_> {
    /// An instance at the top level is made when it is first needed.
    pub(super) fn global(&mut self, id: DeclId, span: Span) -> Result<Value> {
        if let Some(value) = self.globals.get(&id) {
            return Ok(value.clone());
        }

        let Some(instance) = self.checked.instances.get(&id) else {
            bail!(span, "this must be a compile-time constant")
        };

        let value = self.in_frame(Frame::default(), |lowerer| {
            lowerer.instantiate(&instance.value, &instance.external_name)
        })?;
        self.globals.insert(id, value.clone());
        Ok(value)
    }

    /// Evaluates an expression. If it constructs something, that gets this name.
    pub(super) fn instantiate(&mut self, expr: &hir::Expr, name: &str) -> Result<Value> {
        match &expr.kind {
            ExprKind::Call(call) if matches!(call.callee, Callee::Constructor(..)) => self
                .step(expr.span, |lowerer| {
                    lowerer.construct(call, Some(lowerer.frame.qualify(name)), expr.span)
                }),
            _ => self.value(expr),
        }
    }

    /// Evaluates a constructor call. Without a name, the instance is named after its type, as a package's
    /// arguments are.
    pub(super) fn construct(&mut self, call: &Call, name: Option<String>, span: Span) -> Result<Value> {
        let Callee::Constructor(object, block) = &call.callee else { bail!(span, "expected a constructor") };
        self.instances += 1;
        ensure!(
            self.instances <= limits::INSTANCES,
            span,
            "the program has more than {} instances",
            limits::INSTANCES
        );

        let name = name.unwrap_or_else(|| {
            self.frame.qualify(block.as_ref().map_or(&object.nominal.name, |block| &block.external_name))
        });
        ensure!(
            name.len() <= limits::STRING_BYTES,
            span,
            "a control-plane name has at most {} bytes",
            limits::STRING_BYTES
        );

        let Some(block) = block else {
            if object.kind == ObjectKind::Package {
                let mut args: Vec<_> = call.args.iter().collect();
                args.sort_by_key(|arg| arg.position);
                return Ok(Value::Package(self.values(args.into_iter().map(|arg| &arg.value))?.into()));
            }

            let ty = self.ty(&Type::Object(object.clone()), span)?;
            let instance = self.construct_extern(&object.nominal.name, ty.args(), name, call, span)?;
            return Ok(Value::Extern(instance.into()));
        };

        self.note_idle_tables(block);
        let mut frame =
            Frame { types: self.type_args(call, span)?, path: name.as_str().into(), ..Frame::default() };
        for arg in &call.args {
            let param = &block.constructor[arg.position];
            let value = self.instantiate(&arg.value, &format!(".{name}.{}", param.external_name))?;
            frame.bindings.insert(param.id, Binding::Value(value));
        }

        self.in_frame(frame, |lowerer| {
            block.members.iter().try_for_each(|member| lowerer.member(member))?;
            Ok(Value::Block(Rc::new(BlockInstance {
                block: block.clone(),
                frame: lowerer.frame.clone(),
                span,
            })))
        })
    }

    fn member(&mut self, member: &BlockMember) -> Result<()> {
        let (id, value) = match member {
            BlockMember::Constant(id, value) => (*id, self.value(value)?),
            BlockMember::Instance(instance) => {
                (instance.id, self.instantiate(&instance.value, &instance.external_name)?)
            }
            BlockMember::Table(table) => {
                // Nothing depends on a table's value, so after an error the other tables can still be
                // checked.
                let declared = self.declare_table(table);
                let Some(declared) = self.problems.recover(declared) else { return Ok(()) };
                (table.id, Value::Table(declared.into()))
            }
            BlockMember::ValueSet { id, external_name, element, size, .. } => {
                (*id, Value::Set(self.declare_value_set(external_name, element, size)?))
            }
        };

        self.frame.bindings.insert(id, Binding::Value(value));
        Ok(())
    }

    /// Reserves a control-plane name. If several instances of one declaration want it, the later ones get
    /// `name_1`, `name_2` and so on. Two declarations that want it are an error.
    pub(super) fn claim_name(&mut self, kind: &'static str, name: String, span: Span) -> Result<String> {
        let NameClaim { span: first, count } =
            self.names.entry((kind, name.clone())).or_insert(NameClaim { span, count: 0 });
        if *first != span {
            return Err(Problem::error(span, format!("two {kind}s have the control-plane name `{name}`"))
                .note("the other one", *first));
        }

        *count += 1;
        if *count == 1 {
            return Ok(name);
        }

        let numbered = format!("{name}_{}", *count - 1);
        self.claim_name(kind, numbered, span)
    }

    /// Evaluates a size: how many entries or cells something has. Zero becomes one.
    pub(super) fn capacity(&self, size: Value, span: Span) -> Result<u32> {
        let Some(size) = size.into_scalar(span)?.number(false) else {
            bail!(span, "a size must be a compile-time constant")
        };

        ensure!(size >= 0.into(), span, "a size cannot be negative");
        match u32::try_from(&size) {
            Ok(size) if size <= limits::CELLS => Ok(size.max(1)),
            _ => unsupported!(span, "a size can be at most {}, not {size}", limits::CELLS),
        }
    }
}
