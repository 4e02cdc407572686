//! Lowers tables. A declaration adds a table to the control-plane interface, and each `apply` becomes an
//! IR `Apply` with every action inlined as one arm.
//!
//! ```text
//! table t { key = { dst: exact; } actions = { set_port; drop; } default_action = drop; }
//! t.apply();
//!
//! apply t (dst) -> hit
//!     arm 0 (port):  action_run = 0;  (the body of set_port)
//!     arm 1 ():      action_run = 1;  (the body of drop)
//! ```

use std::rc::Rc;

use indexmap::IndexMap;
use p4k_artifact::interface::{Action, ActionScope, Key, MatchKind, Table, TableRole};
use p4k_artifact::{ActionId, ProfileId, TableId};
use p4k_ir::{Apply, Arm, Cell, Expr, Op, Stmt, VarId};

use super::facts::Facts;
use super::leaves::{ensure_fits, member_name};
use super::objects::{Extern, TableInstance, plain_table};
use super::value::{Binding, Value};
use super::{Lowerer, NameClaim};
use crate::coverage::PointKind;
use crate::diagnostics::Severity;
use crate::hir::{self, Keyset, ListedAction, TableProperty};
use crate::problem::{Problem, Result, bail, ensure, unsupported};
use crate::scalar;
use crate::syntax::ast::Direction;
use crate::types::Type;

const DEFAULT_SIZE: u32 = 1024;

/// The table whose action is being lowered.
#[derive(Clone)]
pub struct AppliedTable {
    pub table: Rc<TableInstance>,
    pub key: Vec<Expr>,
    pub hit: VarId,
}

/// Gives the tables that share an action profile the same actions in the same order, so that a profile's
/// member means the same in each. Actions that can only be a default come last.
fn align_actions(tables: &mut [Table], profile: ProfileId) {
    let mut sharing: Vec<_> = tables.iter_mut().filter(|table| table.profile == Some(profile)).collect();
    let mut shared = IndexMap::new();
    let actions = sharing.iter().flat_map(|table| &table.actions);
    for action in actions.filter(|action| action.scope != ActionScope::DefaultOnly) {
        shared
            .entry(action.name.clone())
            .or_insert_with(|| Action { scope: ActionScope::TableOnly, ..action.clone() });
    }

    for table in &mut sharing {
        let mut aligned = shared.clone();
        let place = |action: &Action| {
            let is_member = action.scope == ActionScope::DefaultOnly && shared.contains_key(&action.name);
            let scope = if is_member { ActionScope::Any } else { action.scope };
            let (position, _) = aligned.insert_full(action.name.clone(), Action { scope, ..action.clone() });
            ActionId(position as u32)
        };
        let moved: Vec<_> = table.actions.iter().map(place).collect();

        for call in table.default_action.iter_mut().chain(&mut table.empty_group_action) {
            call.action = moved[call.action.index()];
        }
        table.actions = aligned.into_values().collect();
    }
}

impl Lowerer<'_> {
    pub(super) fn add_table(&mut self, table: Table) -> TableId {
        self.code.program.interface.tables.push(table);
        TableId(self.code.program.interface.tables.len() as u32 - 1)
    }

    pub(super) fn declare_table(&mut self, written: &Rc<hir::Table>) -> Result<TableInstance> {
        let name = self.claim_name("table", self.frame.qualify(&written.external_name), written.span)?;
        let is_as_asked = written.external_name.strip_prefix('.').is_none_or(|absolute| absolute == name);
        ensure!(
            is_as_asked,
            written.span,
            "this table has an absolute control-plane name, so it can have only one instance"
        );

        let mut table = plain_table(name, TableRole::Table, DEFAULT_SIZE);
        // Reserve the id now, because direct counters and meters refer to it.
        let id = self.add_table(table.clone());
        table.actions = written.actions.iter().map(|listed| self.action(listed)).collect::<Result<_>>()?;
        let action_names = table.actions.iter().map(|action| action.name.clone()).collect();
        let mut instance = TableInstance {
            id,
            written: written.clone(),
            action_names,
            expires: false,
            selector: None,
            counters: Vec::new(),
            mutable_entries: Vec::new(),
        };

        for property in &written.properties {
            self.table_property(property, &mut table, &mut instance)?;
        }

        let mut matched_keys = 0;
        for key in &written.keys {
            if key.is_selector() && instance.selector.is_none() {
                self.problems
                    .warn(key.kind.span, "this key is ignored, because the table has no action selector");
            }

            let is_any = |entry: &hir::Entry| matches!(entry.keysets.get(matched_keys), Some(Keyset::Any));
            table.keys.extend(self.key(key, written.entries.iter().any(is_any))?);
            matched_keys += usize::from(!key.is_selector());
        }

        ensure_fits("this table's key", table.keys.iter().map(|key| &key.field), written.span)?;
        if table.role == TableRole::Learning && table.keys.iter().any(|key| key.kind != MatchKind::Exact) {
            unsupported!(written.span, "a table with `add_on_miss` can have only exact keys");
        }
        if table.profile.is_some() && !written.entries.is_empty() {
            unsupported!(written.span, "a table with an implementation cannot have `entries`");
        }

        table.default_action = Some(self.action_call(&written.default_action)?);
        table.default_is_const = written.default_is_const;
        table.empty_group_action =
            written.empty_group_action.as_ref().map(|bound| self.action_call(bound)).transpose()?;
        (table.entries, instance.mutable_entries) = self.entries(written, &table)?;
        table.entries_are_const = written.entries_are_const;
        table.size = table.size.max(table.entries.len() as u32);

        let tables = &mut self.code.program.interface.tables;
        tables[id.index()] = table;
        if let Some(profile) = tables[id.index()].profile {
            self.code.steps += tables.iter().map(|table| table.actions.len()).sum::<usize>() / 4;
            align_actions(tables, profile);
        }
        Ok(instance)
    }

    /// `None` for a key that is not matched on: a selector's input, or one that has no bits.
    fn key(&mut self, key: &hir::Key, has_wildcard: bool) -> Result<Option<Key>> {
        let span = key.value.span;
        let kind = match &*key.kind.name {
            // Only `const entries` can have `_` here, so no controller writes to such a table.
            "exact" if has_wildcard => MatchKind::Optional,
            "exact" => MatchKind::Exact,
            "lpm" => MatchKind::Lpm,
            "ternary" => MatchKind::Ternary,
            "optional" => MatchKind::Optional,
            "range" => MatchKind::Range,
            "selector" => return Ok(None),
            other => unsupported!(key.kind.span, "p4k has no match kind `{other}`"),
        };

        let Some(name) = &key.external_name else {
            bail!(span, "this key needs a `@name` for the control plane")
        };
        let ty = self.ty(&key.value.ty, span)?;
        ensure!(ty.scalar_width().is_some(), span, "a key cannot have the type `{ty}`");
        Ok(self.fields(&ty, name.trim_start_matches('.')).pop().map(|field| Key { field, kind }))
    }

    fn action(&mut self, listed: &ListedAction) -> Result<Action> {
        let action = &listed.action;
        let span = listed.action.signature.name.span;
        let name = self.frame.qualify(&action.external_name);
        let first = self.names.entry(("action", name.clone())).or_insert(NameClaim { span, count: 1 }).span;
        if first != span {
            return Err(Problem::error(span, format!("two actions have the control-plane name `{name}`"))
                .note("the other one", first));
        }

        let mut params = Vec::new();
        for param in action.signature.data_params() {
            let ty = self.ty(&param.ty, span)?;
            ensure!(ty.is_data(), param.name.span, "the control plane cannot supply a `{ty}`");
            params.append(&mut self.fields(&ty, param.external_name.trim_start_matches('.')));
        }
        Ok(Action { name, params, scope: listed.scope })
    }

    fn table_property(
        &mut self,
        property: &TableProperty,
        table: &mut Table,
        instance: &mut TableInstance,
    ) -> Result<()> {
        let name = &*property.name.name;
        let span = property.value.span;
        let value = self.instantiate(&property.value, &property.external_name)?;
        let is_set = |value: Value| Ok(value.into_bits(span)?.as_u64() == Some(1));

        let unprefixed = name.strip_prefix("psa_").or_else(|| name.strip_prefix("pna_")).unwrap_or(name);
        match unprefixed {
            // As in p4c, zero asks for the default.
            "size" if property.value.number() == Some(&0.into()) => {}
            "size" => table.size = self.capacity(value, span)?,
            "implementation" => match &one_or_many(value)[..] {
                [Value::Extern(found)] if let Extern::Profile(id, selector) = **found => {
                    table.profile = Some(id);
                    instance.selector = selector;
                }
                _ => bail!(span, "`{name}` must be one action profile or action selector"),
            },
            "direct_counter" | "counters" => {
                for counter in one_or_many(value) {
                    let id = self.attach_counter(&counter, instance.id, span)?;
                    instance.counters.extend((name == "counters").then_some(id));
                }
            }
            "direct_meter" | "meters" => {
                one_or_many(value)
                    .iter()
                    .try_for_each(|meter| self.attach_meter(meter, instance.id, span))?;
            }
            "idle_timeout" => match member_name(&property.value.ty, &value.into_bits(span)?).as_deref() {
                Some("NO_TIMEOUT") => {}
                Some("NOTIFY_CONTROL") => table.tracks_idle_time = true,
                Some("AUTO_DELETE") => instance.expires = true,
                _ => bail!(span, "`{name}` must be a member of the architecture's `IdleTimeout_t`"),
            },
            "support_timeout" => table.tracks_idle_time = is_set(value)?,
            "idle_timeout_with_auto_delete" => instance.expires = is_set(value)?,
            "add_on_miss" => table.role = if is_set(value)? { TableRole::Learning } else { TableRole::Table },
            "largest_priority_wins"
            | "priority_delta"
            | "default_idle_timeout_for_data_plane_added_entries" => {}
            _ => {
                let known = [
                    "size",
                    "default_action",
                    "implementation",
                    "psa_implementation",
                    "psa_direct_counter",
                    "psa_direct_meter",
                    "actions",
                    "entries",
                    "key",
                ];
                let warning = Problem::new(
                    Severity::Warning,
                    property.name.span,
                    format!("the table property `{name}` means nothing to p4k"),
                );
                self.problems.report(warning.suggest(name, known));
            }
        }
        Ok(())
    }

    /// The result's leaves are whether it hit, and the position of the action that ran.
    pub(super) fn apply_table(&mut self, table: &Rc<TableInstance>) -> Result<Value> {
        let written = &table.written;
        let is_learning = self.code.program.interface.tables[table.id.index()].role == TableRole::Learning;

        let earlier_marks = self.code.marks.count();
        let values = self.values(written.keys.iter().map(|key| &key.value))?;
        if written.keys.iter().any(lets_entries_skip_fields) {
            self.code.marks.excuse_reads(earlier_marks);
        }
        for selector in written.keys.iter().filter(|key| key.is_selector()) {
            self.code.marks.excuse_reads_within(earlier_marks, selector.value.span);
        }

        let mut key = Vec::new();
        let mut hashed = Vec::new();
        for (value, written) in values.into_iter().zip(&written.keys) {
            // `add_entry` uses the key later, when the action may have changed the fields.
            let value = if is_learning { self.snapshot(value) } else { value };
            let leaves = if written.is_selector() { &mut hashed } else { &mut key };
            leaves.append(&mut value.into_leaves(written.value.span)?);
        }

        let selector_hash =
            table.selector.map(|selector| self.selector_hash(selector, scalar::concat(hashed)));
        let hit = self.code.var("hit", 1);
        let action_run = self.code.var("action_run", 32);

        let outer = self.applied_table.replace(AppliedTable { table: table.clone(), key: key.clone(), hit });
        let mut arms = Vec::new();
        let mut after = None;
        for action in self.code.program.interface.tables[table.id.index()].actions.clone() {
            let position = table.position(&action);
            let mut params = Vec::new();
            let (body, facts) = self.lower_block(self.code.facts.clone(), |lowerer| {
                lowerer.code.set(action_run, position.unwrap_or(written.actions.len()) as u32);
                if position.is_some() {
                    let name = action.name.rsplit('.').next().unwrap_or_default();
                    let what = format!("action `{name}` of table `{}`", written.external_name);
                    lowerer.code.mark_reached(PointKind::Action, what, written.span);
                }
                for &counter in &table.counters {
                    lowerer.code.op(Op::Count { counter, cell: Cell::Direct });
                }

                match position {
                    Some(position) => lowerer.arm(&written.actions[position], &mut params)?,
                    None => params
                        .extend(action.params.iter().map(|param| lowerer.code.var("unused", param.width))),
                }
                Ok(())
            })?;

            arms.push(Arm { params, body });
            after = Facts::merge(after, facts);
        }
        self.applied_table = outer;

        if self.code.is_reachable() {
            self.code.block.push(Stmt::Apply(Box::new(Apply {
                table: table.id,
                key,
                selector_hash,
                hit,
                arms,
            })));
            self.code.facts = Some(after.unwrap_or_default());
        }

        Ok(Value::Data(vec![self.code.read(hit), self.code.read(action_run)]))
    }

    /// Inlines one action, and appends the variables that receive its action data to `params`.
    fn arm(&mut self, listed: &ListedAction, params: &mut Vec<VarId>) -> Result<()> {
        let action = &listed.action;
        let mut passed = self.bind_args(&listed.args, &action.referenced_vars)?;

        for (position, param) in
            action.signature.params.iter().enumerate().filter(|(_, param)| param.direction == Direction::None)
        {
            let ty = self.ty(&param.ty, param.name.span)?;
            let slot = self.allocate(&ty, &param.name.name, param.name.span)?;
            slot.vars().for_each(|var| self.code.set_known(var, None));
            params.extend(slot.vars());
            passed.bindings.push((position, Binding::Slot(slot)));
        }

        self.inline(action, passed, Vec::new(), &Type::Void).map(drop)
    }
}

/// Whether entries can use a key to ignore the fields of a header that a frame lacks.
fn lets_entries_skip_fields(key: &hir::Key) -> bool {
    let is_validity = key.external_name.as_ref().is_some_and(|name| name.ends_with("$valid$"));
    is_validity
        || matches!(key.value.kind, hir::ExprKind::Property(_, hir::Property::IsValid))
        || !matches!(&*key.kind.name, "exact" | "lpm" | "selector")
}

/// A property's values: those in braces, or the single one.
fn one_or_many(value: Value) -> Vec<Value> {
    if let Value::Items(items) = value { items } else { vec![value] }
}
