//! `Map`, the table that the data plane itself writes.

use p4k_artifact::interface::{Action, ActionScope, Key, MatchKind, Table, TableRole};
use p4k_artifact::{ActionId, TableId};
use p4k_ir::{Apply, Arm, Expr, Op, Stmt};

use super::super::Lowerer;
use super::super::tables::plain_table;
use super::super::value::Value;
use super::{Extern, Operands};
use crate::problem::{Result, ensure};
use crate::types::Type;

impl Lowerer<'_> {
    pub(super) fn declare_map(
        &mut self,
        name: String,
        key: &Type,
        value: &Type,
        args: &Operands,
    ) -> Result<Extern> {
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
        let idle_ns = args.constant(1)?.saturating_mul(1_000_000);
        Ok(Extern::Map { table: self.add_table(Table { keys, actions, ..table }), idle_ns })
    }

    pub(super) fn map(
        &mut self,
        table: TableId,
        idle_ns: u64,
        method: &str,
        args: &Operands,
    ) -> Result<Option<Value>> {
        let key = args.leaves(0)?;
        Ok(Some(match method {
            "lookup" | "contains" => {
                let widths: Vec<_> = self.code.program.interface.tables[table.index()].actions[0]
                    .params
                    .iter()
                    .map(|param| param.width)
                    .collect();
                let params: Vec<_> = widths.into_iter().map(|width| self.code.var("stored", width)).collect();
                let (values, hit) =
                    (params.iter().map(|&param| self.code.read(param)).collect(), self.code.var("found", 1));
                if self.code.is_reachable() {
                    let arms = vec![Arm { params, body: Vec::new() }];
                    self.code.block.push(Stmt::Apply(Box::new(Apply {
                        table,
                        key,
                        selector_hash: None,
                        hit,
                        arms,
                    })));
                }
                if method == "lookup" {
                    self.output(args, 1, values)?;
                }
                Value::bits(self.code.read(hit))
            }
            "insert" => {
                let (params, idle_ns) = (args.leaves(1)?, Expr::constant(64, idle_ns));
                Value::bits(self.code.produce("inserted", 1, |done| Op::Insert {
                    table,
                    key,
                    action: ActionId(0),
                    params,
                    idle_ns,
                    done,
                }))
            }
            "remove" => {
                self.code.op(Op::Delete { table, key });
                Value::VOID
            }
            _ => return Ok(None),
        }))
    }
}
