//! One entry, default action or value-set member.

use k8s_openapi::jiff::SignedDuration;
use p4k_artifact::interface::{ActionScope, Cells, Table};
use p4k_artifact::state::{Entry, Match, MeterRates, Target};
use p4k_artifact::{Interface, MemberId, TableId};
use p4k_crds::{self as crds, Rates, Scalars};

use super::action;
use super::content::{DefaultEntry, MAX_GIVEN_ID};
use super::lookup::{NamedValue, in_field_order};
use super::references::{ItemError, Scope};
use crate::Problem;
use crate::spec::{one_of, within};

/// Parses the entries of one table.
pub struct EntryParser<'a> {
    pub interface: &'a Interface,
    pub id: TableId,
    pub table: &'a Table,
}

impl EntryParser<'_> {
    pub fn default_entry(
        &self,
        scope: &mut Scope,
        given: &crds::DefaultAction,
    ) -> Result<DefaultEntry, ItemError> {
        let action = action::call(scope, self.table, ActionScope::DefaultOnly, &given.action, &given.params)?;

        // A spec may repeat a const default action, which is how it sets that action's meter.
        let is_allowed = match &self.table.default_action {
            Some(declared) => !self.table.default_is_const || *declared == action,
            None => false,
        };
        if !is_allowed {
            let message = format!("the program fixes the default action of {}", self.table.name);
            return Err(Problem::invalid("", message).into());
        }

        Ok(DefaultEntry { action, meter: self.meter(given.meter.as_ref())? })
    }

    pub fn entry(&self, scope: &mut Scope, entry: &crds::Entry) -> Result<Entry, ItemError> {
        let priority = within("priority", entry.priority.unwrap_or_default(), 0..=i32::MAX as u32)?;
        if priority != 0 && !self.table.uses_priorities() {
            let message =
                format!("table {} has no ternary, optional or range key; remove it", self.table.name);
            return Err(Problem::invalid("priority", message).into());
        }

        Ok(Entry {
            key: self.key(scope, &entry.r#match)?,
            priority,
            target: self.target(scope, entry)?,
            meter: self.meter(entry.meter.as_ref())?.map(Box::new),
            idle_timeout_ns: self.idle_timeout_ns(entry.idle_timeout.as_deref())?,
        })
    }

    /// A value set is a table whose entries have only a key.
    pub fn value_set_member(
        &self,
        scope: &mut Scope,
        member: &crds::ValueSetMember,
    ) -> Result<Entry, ItemError> {
        one_of(&[("value", member.value.is_some()), ("match", !member.r#match.is_empty())])?;

        let key = match (&member.value, self.table.keys.as_slice()) {
            (Some(value), [key]) => vec![scope.parse_match("value", key, value)?],
            (Some(_), keys) => {
                let names: Vec<&str> = keys.iter().map(|key| key.field.name.as_str()).collect();
                let message = format!("use `match` with the set's fields: {}", names.join(", "));
                return Err(Problem::invalid("value", message).into());
            }
            (None, _) => self.key(scope, &member.r#match)?,
        };

        Ok(Entry { key, priority: 0, target: Target::Nothing, meter: None, idle_timeout_ns: 0 })
    }

    fn key(&self, scope: &mut Scope, given: &Scalars) -> Result<Vec<Match>, ItemError> {
        let keys = &self.table.keys;
        let given = in_field_order("match", "key", given, keys.iter().map(|key| &key.field))?;

        let mut matches = Vec::with_capacity(keys.len());
        for (key, given) in keys.iter().zip(given) {
            matches.push(match given {
                Some(NamedValue { name, text }) => {
                    scope.parse_match(format_args!("match.{name}"), key, text)?
                }
                None => key.wildcard().ok_or_else(|| {
                    let message = format!("`{}` is missing; an exact key needs a value", key.field.name);
                    Problem::invalid("match", message)
                })?,
            });
        }
        Ok(matches)
    }

    /// What the entry runs: an action, or a member or group of the table's profile.
    fn target(&self, scope: &mut Scope, entry: &crds::Entry) -> Result<Target, ItemError> {
        if entry.member.is_some() || entry.group.is_some() {
            return self.profile_target(scope, entry);
        }

        let Some(name) = &entry.action else {
            let names: Vec<&str> = self.table.actions.iter().map(|action| action.name.as_str()).collect();
            let message = format!("`action` is missing; valid: {}", names.join(", "));
            return Err(Problem::invalid("", message).into());
        };
        action::call(scope, self.table, ActionScope::TableOnly, name, &entry.params).map(Target::Action)
    }

    fn profile_target(&self, scope: &mut Scope, entry: &crds::Entry) -> Result<Target, ItemError> {
        let Some(profile) = self.table.profile.and_then(|id| self.interface.profiles.get(id.index())) else {
            let message = format!("table {} has no action profile; set `action` alone", self.table.name);
            return Err(Problem::invalid("", message).into());
        };
        if entry.action.is_none() && !entry.params.is_empty() {
            return Err(Problem::invalid("params", "they go with `action`").into());
        }

        match (&entry.action, entry.member, entry.group) {
            (None, Some(id), None) => Ok(Target::Member(MemberId(within("member", id, 0..=MAX_GIVEN_ID)?))),
            (None, None, Some(_)) if !profile.has_selector => {
                let message = format!("{} is not an action selector; set `member`", profile.name);
                Err(Problem::invalid("group", message).into())
            }
            (None, None, Some(id)) => scope.group_id("group", id).map(Target::Group),
            _ => Err(Problem::invalid("", "set exactly one of: action, member, group").into()),
        }
    }

    fn meter(&self, rates: Option<&Rates>) -> Result<Option<MeterRates>, Problem> {
        let Some(rates) = rates else { return Ok(None) };
        if !self.interface.meters.iter().any(|meter| meter.cells == Cells::Direct(self.id)) {
            return Err(Problem::invalid("meter", format!("table {} has no direct meter", self.table.name)));
        }

        action::rates("meter", rates).map(Some)
    }

    /// Zero means no timeout.
    fn idle_timeout_ns(&self, text: Option<&str>) -> Result<u64, Problem> {
        let Some(text) = text else { return Ok(0) };
        if !self.table.tracks_idle_time {
            let message = format!("table {} does not track idle time", self.table.name);
            return Err(Problem::invalid("idleTimeout", message));
        }

        let duration = text.trim().parse::<SignedDuration>().ok();
        duration
            .and_then(|duration| duration.as_nanos().try_into().ok())
            .ok_or_else(|| Problem::invalid("idleTimeout", "valid: a duration such as 500ms, 30s or 1h30m"))
    }
}
