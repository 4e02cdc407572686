//! `Map`, the table that the data plane itself writes.
//!
//! ```text
//! Map<bit<48>, bit<32>>(…) macs;     a table with the exact key `key` and one action, `value(value)`
//! macs.lookup(mac, port)             apply macs (mac) -> found, stored;  port = stored
//! ```

use p4k_artifact::interface::{Action, ActionScope, Key, MatchKind, Table, TableRole};
use p4k_artifact::{ActionId, TableId};
use p4k_ir::{Apply, Arm, Expr, Op, Stmt};

use super::Operands;
use crate::lower::Lowerer;
use crate::lower::leaves::ensure_fits;
use crate::lower::objects::{Extern, plain_table};
use crate::lower::value::Value;
use crate::problem::{Result, ensure};
use crate::scalar::select;
use crate::types::Type;

/// The result of looking a key up in a map or a value set.
pub struct Lookup {
    pub hit: Expr,
    /// The leaves of the stored value, which are zero on a miss.
    pub values: Vec<Expr>,
}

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
        let keys = fields(key, "key");
        ensure_fits("this map's key", &keys, args.span)?;

        let keys = keys.into_iter().map(|field| Key { field, kind: MatchKind::Exact }).collect();
        let actions = vec![Action {
            name: "value".to_owned(),
            params: fields(value, "value"),
            scope: ActionScope::TableOnly,
        }];

        let name = self.claim_name("table", name, args.span)?;
        let table = plain_table(name, TableRole::Map, self.size_argument(args, 0)?);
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

    pub(in crate::lower) fn look_up(&mut self, table: TableId, key: Vec<Expr>) -> Lookup {
        let actions = self.code.program.interface.tables[table.index()].actions.clone();
        let arm = |action: &Action| Arm {
            params: action.params.iter().map(|param| self.code.var("stored", param.width)).collect(),
            body: Vec::new(),
        };
        let arms: Vec<_> = actions.iter().map(arm).collect();
        let values = arms.iter().flat_map(|arm| &arm.params).map(|&param| self.code.read(param)).collect();

        let hit = self.code.var("found", 1);
        self.code.push(Stmt::Apply(Box::new(Apply { table, key, selector_hash: None, hit, arms })));
        Lookup { hit: self.code.read(hit), values }
    }

    fn insert(&mut self, table: TableId, idle_ns: u64, args: &Operands) -> Result<Expr> {
        let key = args.leaves(0)?;
        let params = args.leaves(1)?;
        let idle_ns = Expr::constant(64, idle_ns);
        Ok(self.code.op_result("inserted", 1, |done| Op::Insert {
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
            "contains" => Value::bits(self.look_up(table, args.leaves(0)?).hit),
            "lookup" => {
                let Lookup { hit, values } = self.look_up(table, args.leaves(0)?);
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
                let Lookup { hit, values } = self.look_up(table, args.leaves(0)?);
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
