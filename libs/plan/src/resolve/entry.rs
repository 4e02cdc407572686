//! One entry, default action or value-set member.

use k8s_openapi::jiff::SignedDuration;
use p4k_artifact::interface::{ActionScope, Cells, Table};
use p4k_artifact::state::{ActionCall, Entry, Match, MeterRates, Target};
use p4k_artifact::{GroupId, Interface, MemberId, TableId};
use p4k_crds::{self as crds, Rates, Scalars};

use super::action;
use super::profile::MAX_GIVEN_ID;
use super::references::{Fault, Scope};
use crate::Problem;
use crate::spec::{one_of, within};

/// The table that entries are for.
pub struct Destination<'a> {
    pub interface: &'a Interface,
    pub id: TableId,
    pub table: &'a Table,
}

impl Destination<'_> {
    pub fn default(
        &self,
        scope: &mut Scope,
        given: &crds::DefaultAction,
    ) -> Result<(ActionCall, Option<MeterRates>), Fault> {
        let call = action::call(scope, self.table, ActionScope::DefaultOnly, &given.action, &given.params)?;
        let replaces = self.table.default_action.as_ref().map(|declared| *declared != call);
        if replaces.is_none_or(|replaces| replaces && self.table.default_is_const) {
            return Err(Problem::invalid(
                "",
                format!("the program fixes the default action of {}", self.table.name),
            )
            .into());
        }
        Ok((call, self.meter(given.meter.as_ref())?))
    }

    pub fn entry(&self, scope: &mut Scope, entry: &crds::Entry) -> Result<Entry, Fault> {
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
            idle_timeout_ns: entry.idle_timeout.as_deref().map_or(Ok(0), |text| self.idle_timeout(text))?,
        })
    }

    pub fn member(&self, scope: &mut Scope, member: &crds::ValueSetMember) -> Result<Vec<Match>, Fault> {
        one_of(&[("value", member.value.is_some()), ("match", !member.r#match.is_empty())])?;
        match (&member.value, self.table.keys.as_slice()) {
            (Some(value), [key]) => Ok(vec![scope.matched("value", key, value)?]),
            (Some(_), keys) => {
                let names: Vec<&str> = keys.iter().map(|key| key.field.name.as_str()).collect();
                Err(Problem::invalid(
                    "value",
                    format!("use `match` with the set's fields: {}", names.join(", ")),
                )
                .into())
            }
            (None, _) => self.key(scope, &member.r#match),
        }
    }

    fn key(&self, scope: &mut Scope, given: &Scalars) -> Result<Vec<Match>, Fault> {
        let keys = &self.table.keys;
        let mut matches = Vec::with_capacity(keys.len());
        for (key, given) in
            keys.iter().zip(action::by_position("match", "key", given, keys.iter().map(|key| &key.field))?)
        {
            matches.push(match given {
                Some((name, text)) => scope.matched(format_args!("match.{name}"), key, text)?,
                None => key.wildcard().ok_or_else(|| {
                    Problem::invalid(
                        "match",
                        format!("`{}` is missing; an exact key needs a value", key.field.name),
                    )
                })?,
            });
        }
        Ok(matches)
    }

    fn target(&self, scope: &mut Scope, entry: &crds::Entry) -> Result<Target, Fault> {
        let profile = self.table.profile.and_then(|id| self.interface.profiles.get(id.index()));
        let wrong = |field, message: String| Err(Problem::invalid(field, message).into());
        match (&entry.action, entry.member, entry.group, profile) {
            (Some(name), None, None, _) => {
                action::call(scope, self.table, ActionScope::TableOnly, name, &entry.params)
                    .map(Target::Action)
            }
            (None, None, None, _) => {
                let names: Vec<&str> = self.table.actions.iter().map(|action| action.name.as_str()).collect();
                wrong("", format!("`action` is missing; valid: {}", names.join(", ")))
            }
            (.., None) => {
                wrong("", format!("table {} has no action profile; set `action` alone", self.table.name))
            }
            (None, ..) if !entry.params.is_empty() => wrong("params", "they go with `action`".into()),
            (None, Some(id), None, _) => {
                Ok(Target::Member(MemberId(within("member", id, 0..=MAX_GIVEN_ID)?)))
            }
            (None, None, Some(_), Some(profile)) if !profile.has_selector => {
                wrong("group", format!("{} is not an action selector; set `member`", profile.name))
            }
            (None, None, Some(id), _) => Ok(Target::Group(GroupId(within("group", id, 0..=MAX_GIVEN_ID)?))),
            _ => wrong("", "set exactly one of: action, member, group".into()),
        }
    }

    fn meter(&self, rates: Option<&Rates>) -> Result<Option<MeterRates>, Problem> {
        let Some(rates) = rates else { return Ok(None) };
        if !self.interface.meters.iter().any(|meter| meter.cells == Cells::Direct(self.id)) {
            return Err(Problem::invalid("meter", format!("table {} has no direct meter", self.table.name)));
        }
        action::rates("meter", rates).map(Some)
    }

    fn idle_timeout(&self, text: &str) -> Result<u64, Problem> {
        if !self.table.tracks_idle_time {
            return Err(Problem::invalid(
                "idleTimeout",
                format!("table {} does not track idle time", self.table.name),
            ));
        }
        let nanoseconds =
            text.trim().parse::<SignedDuration>().ok().and_then(|time| time.as_nanos().try_into().ok());
        nanoseconds
            .ok_or_else(|| Problem::invalid("idleTimeout", "valid: a duration such as 500ms, 30s or 1h30m"))
    }
}
