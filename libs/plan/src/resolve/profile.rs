//! `ActionProfile`.

use std::collections::BTreeMap;

use p4k_artifact::interface::{ActionScope, Table};
use p4k_artifact::state::Target;
use p4k_artifact::{GroupId, MemberId, ProfileId};
use p4k_crds::{ActionProfileSpec, GroupMember, Number};

use super::action;
use super::content::{MAX_GIVEN_ID, ProfileContent, WeightedTarget};
use super::lookup::find;
use super::references::{ItemError, Scope};
use super::resolver::Resolver;
use crate::Problem;
use crate::spec::{one_of, within};

impl Resolver<'_, '_> {
    pub(super) fn profile(&mut self, spec: &ActionProfileSpec) -> Result<ProfileContent, Problem> {
        let profiles = self.interface.profiles.iter().enumerate();
        let (id, profile) =
            find("spec.profile", "action profile", &spec.profile, profiles, |profile| &profile.name)?;
        let id = ProfileId(id);

        // A profile has no actions of its own: they are those of a table that uses it.
        let Some(table) = self.interface.tables.iter().find(|table| table.profile == Some(id)) else {
            return Err(Problem::invalid("spec.profile", format!("no table uses {}", profile.name)));
        };
        self.select_node(spec.node_selector.as_ref())?;

        if !spec.groups.is_empty() && !profile.has_selector {
            let message = format!("{} is not an action selector", profile.name);
            return Err(Problem::invalid("spec.groups", message));
        }
        check_ids("members", spec.members.iter().map(|member| member.id))?;
        check_ids("groups", spec.groups.iter().map(|group| group.id))?;

        let mut members = BTreeMap::new();
        for (index, member) in spec.members.iter().enumerate() {
            let call = self.resolve_once(format_args!("spec.members[{index}]"), |scope| {
                action::call(scope, table, ActionScope::TableOnly, &member.action, &member.params)
            })?;
            if let Some(call) = call {
                members.insert(MemberId(member.id.0 as u32), call);
            }
        }

        let mut groups = BTreeMap::new();
        for (index, group) in spec.groups.iter().enumerate() {
            let mut targets = Vec::new();
            for (position, member) in group.members.iter().enumerate() {
                let path = format!("spec.groups[{index}].members[{position}]");
                let each = member.for_each_pod.as_ref();
                targets.extend(self.expand(path, each, |scope| group_member(scope, table, member))?);
            }
            groups.insert(GroupId(group.id.0 as u32), targets);
        }

        Ok(ProfileContent { profile: id, members, groups })
    }
}

/// Fails unless each id in `spec.{list}` is in range and unique.
fn check_ids(list: &str, ids: impl Iterator<Item = Number>) -> Result<(), Problem> {
    let mut seen = BTreeMap::new();
    for (index, id) in ids.enumerate() {
        let path = format!("spec.{list}[{index}].id");
        let id = within(&path, id, 0..=MAX_GIVEN_ID)?;

        if let Some(first) = seen.insert(id, index) {
            return Err(Problem::invalid(path, format!("{list}[{first}] has the same id")));
        }
    }
    Ok(())
}

fn group_member(scope: &mut Scope, table: &Table, member: &GroupMember) -> Result<WeightedTarget, ItemError> {
    one_of(&[("member", member.member.is_some()), ("action", member.action.is_some())])?;
    let weight = within("weight", member.weight.unwrap_or(Number(1)), 1..=u16::MAX.into())?;

    let target = match &member.action {
        Some(name) => {
            Target::Action(action::call(scope, table, ActionScope::TableOnly, name, &member.params)?)
        }
        None if !member.params.is_empty() || member.for_each_pod.is_some() => {
            return Err(Problem::invalid("member", "`params` and `forEachPod` go with `action`").into());
        }
        None => {
            Target::Member(MemberId(within("member", member.member.unwrap_or_default(), 0..=MAX_GIVEN_ID)?))
        }
    };

    Ok(WeightedTarget { target, weight })
}
