//! `ActionProfile`.

use std::collections::BTreeMap;

use p4k_artifact::interface::{ActionScope, Table};
use p4k_artifact::state::{ActionCall, Target};
use p4k_artifact::{GroupId, MemberId, ProfileId};
use p4k_crds::{ActionProfileSpec, GroupMember, Number};

use super::references::{Fault, Scope};
use super::{Resolver, action, find};
use crate::Problem;
use crate::spec::{one_of, within};

/// The ids above are for the members that groups write out in place.
pub const MAX_GIVEN_ID: u32 = i32::MAX as u32;

#[derive(Debug)]
pub struct ProfileContent {
    pub profile: ProfileId,
    pub members: BTreeMap<MemberId, ActionCall>,
    /// Each group's members and actions, with their weights.
    pub groups: BTreeMap<GroupId, Vec<(Target, u32)>>,
}

impl Resolver<'_, '_> {
    pub(super) fn profile(&mut self, spec: &ActionProfileSpec) -> Result<ProfileContent, Problem> {
        let profiles = self.interface.profiles.iter().enumerate();
        let (id, profile) =
            find("spec.profile", "action profile", &spec.profile, profiles, |profile| &profile.name)?;
        let table = self.interface.tables.iter().find(|table| table.profile == Some(ProfileId(id)));
        let table = table
            .ok_or_else(|| Problem::invalid("spec.profile", format!("no table uses {}", profile.name)))?;
        self.select_node(spec.node_selector.as_ref())?;
        if !spec.groups.is_empty() && !profile.has_selector {
            return Err(Problem::invalid(
                "spec.groups",
                format!("{} is not an action selector", profile.name),
            ));
        }
        check_ids("members", spec.members.iter().map(|member| member.id))?;
        check_ids("groups", spec.groups.iter().map(|group| group.id))?;
        let mut content =
            ProfileContent { profile: ProfileId(id), members: BTreeMap::new(), groups: BTreeMap::new() };
        for (index, member) in spec.members.iter().enumerate() {
            let call = self.expand(format_args!("spec.members[{index}]"), None, |scope| {
                action::call(scope, table, ActionScope::TableOnly, &member.action, &member.params)
            })?;
            content.members.extend(call.into_iter().map(|call| (MemberId(member.id.0 as u32), call)));
        }
        for (index, group) in spec.groups.iter().enumerate() {
            let members = content.groups.entry(GroupId(group.id.0 as u32)).or_default();
            for (at, member) in group.members.iter().enumerate() {
                let (path, each) =
                    (format!("spec.groups[{index}].members[{at}]"), member.for_each_pod.as_ref());
                members.extend(self.expand(path, each, |scope| group_member(scope, table, member))?);
            }
        }
        Ok(content)
    }
}

fn check_ids(list: &str, ids: impl Iterator<Item = Number>) -> Result<(), Problem> {
    let mut seen = BTreeMap::new();
    for (index, id) in ids.enumerate() {
        let path = format!("spec.{list}[{index}].id");
        if let Some(first) = seen.insert(within(&path, id, 0..=MAX_GIVEN_ID)?, index) {
            return Err(Problem::invalid(path, format!("{list}[{first}] has the same id")));
        }
    }
    Ok(())
}

fn group_member(scope: &mut Scope, table: &Table, member: &GroupMember) -> Result<(Target, u32), Fault> {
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
    Ok((target, weight))
}
