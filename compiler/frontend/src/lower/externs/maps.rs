//! `Map`, the table that the data plane itself writes.

use p4k_artifact::interface::{Action, ActionScope, Key, MatchKind, Table, TableRole};
use p4k_artifact::{ActionId, TableId};
use p4k_ir::{Apply, Arm, Expr, Op, Stmt};

use super::super::Lowerer;
use super::super::tables::plain_table;
use super::super::value::Value;
use super::{Extern, Operands};
use crate::problem::{Result, ensure};
use crate::scalar::select;
use crate::types::Type;

impl Lowerer<'_> {
    pub(super) fn add_map(
        &mut self,
        name: String,
        key: &Type,
        value: &Type,
        args: &Operands,
    ) -> Result<TableId> {
        ensure!(key.is_data() && key.leaf_count() > 0, args.span, "a map's key cannot have the type `{key}`");
        ensure!(value.is_data(), args.span, "a map cannot hold `{value}`");
        let mut fields =
            |ty: &Type, name| self.fields(ty, if ty.scalar_width().is_some() { name } else { "" });
        let keys =
            fields(key, "key").into_iter().map(|field| Key { field, kind: MatchKind::Exact }).collect();
        let actions = vec![Action {
            name: "value".to_owned(),
            params: fields(value, "value"),
            scope: ActionScope::TableOnly,
        }];
        let table = plain_table(
            self.claim_name("table", name, args.span)?,
            TableRole::Map,
            self.size_argument(args, 0)?,
        );
        Ok(self.add_table(Table { keys, actions, ..table }))
    }

    pub(super) fn declare_map(
        &mut self,
        name: String,
        key: &Type,
        value: &Type,
        args: &Operands,
    ) -> Result<Extern> {
        Ok(Extern::Map {
            table: self.add_map(name, key, value, args)?,
            idle_ns: args.constant(1)?.saturating_mul(1_000_000),
        })
    }

    /// Whether a map or a value set holds the key, and the stored value, which is zero if it does not.
    pub(in crate::lower) fn look_up(&mut self, table: TableId, key: Vec<Expr>) -> (Expr, Vec<Expr>) {
        let actions = self.code.program.interface.tables[table.index()].actions.clone();
        let arm = |action: &Action| Arm {
            params: action.params.iter().map(|param| self.code.var("stored", param.width)).collect(),
            body: Vec::new(),
        };
        let arms: Vec<_> = actions.iter().map(arm).collect();
        let values = arms.iter().flat_map(|arm| &arm.params).map(|&param| self.code.read(param)).collect();
        let hit = self.code.var("found", 1);
        self.code.push(Stmt::Apply(Box::new(Apply { table, key, selector_hash: None, hit, arms })));
        (self.code.read(hit), values)
    }

    fn insert(&mut self, table: TableId, idle_ns: u64, args: &Operands) -> Result<Expr> {
        let (key, params, idle_ns) = (args.leaves(0)?, args.leaves(1)?, Expr::constant(64, idle_ns));
        Ok(self.code.produce("inserted", 1, |done| Op::Insert {
            table,
            key,
            action: ActionId(0),
            params,
            idle_ns,
            done,
        }))
    }

    pub(super) fn map(
        &mut self,
        table: TableId,
        idle_ns: u64,
        method: &str,
        args: &Operands,
    ) -> Result<Option<Value>> {
        Ok(Some(match method {
            "contains" => Value::bits(self.look_up(table, args.leaves(0)?).0),
            "lookup" => {
                let (hit, values) = self.look_up(table, args.leaves(0)?);
                self.output(args, 1, values)?;
                Value::bits(hit)
            }
            "insert" => Value::bits(self.insert(table, idle_ns, args)?),
            "remove" => {
                self.code.op(Op::Delete { table, key: args.leaves(0)? });
                Value::VOID
            }
            _ => return Ok(None),
        }))
    }

    pub(super) fn keyed_register(
        &mut self,
        table: TableId,
        initial: &[Expr],
        method: &str,
        args: &Operands,
    ) -> Result<Option<Value>> {
        Ok(match method {
            "read" => {
                let (hit, values) = self.look_up(table, args.leaves(0)?);
                let cell = values
                    .into_iter()
                    .zip(initial)
                    .map(|(stored, initial)| select(hit.clone(), stored, initial.clone()));
                Some(Value::Data(cell.collect()))
            }
            "write" => Some(self.insert(table, 0, args).map(|_| Value::VOID)?),
            _ => None,
        })
    }
}
