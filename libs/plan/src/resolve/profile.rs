//! `ActionProfile`.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry::Vacant;

use p4k_artifact::interface::{ActionScope, Table};
use p4k_artifact::state::Target;
use p4k_artifact::{GroupId, MemberId, ProfileId};
use p4k_crds::{ActionProfileSpec, ForEachService, Group, GroupMember, Number, ServicePart};

use super::action;
use super::content::{MAX_GIVEN_ID, ProfileContent, ResolvedGroup, WeightedTarget};
use super::lookup::find;
use super::loops::{Loops, Repeatable};
use super::references::{ItemError, Scope};
use super::resolver::Resolver;
use crate::spec::{one_of, within};
use crate::subjects::{Selection, ServiceValues, Subject};
use crate::{Problem, Reason};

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
        check_ids("members", spec.members.iter().map(|member| member.id).enumerate())?;
        let group_ids = spec.groups.iter().map(|group| group.id).enumerate();
        check_ids("groups", group_ids.filter(|(_, id)| *id != Number::SERVICE_ID))?;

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
            let made = match &group.for_each_service {
                Some(each) => self.service_groups(table, index, group, each)?,
                None => vec![self.group(table, index, group)?],
            };

            for (id, targets) in made {
                if let Vacant(free_id) = groups.entry(id) {
                    free_id.insert(targets);
                } else {
                    let message = format!("an earlier group has the id {id} too");
                    let field = format!("spec.groups[{index}].id");
                    self.skipped.get_or_insert(Problem::new(Reason::Conflict, field, message));
                }
            }
        }

        Ok(ProfileContent::new(id, members, groups))
    }

    fn group(&mut self, table: &Table, index: usize, group: &Group) -> Result<ResolvedGroup, Problem> {
        if group.id == Number::SERVICE_ID {
            return Err(Problem::invalid(
                format!("spec.groups[{index}].id"),
                "$(service.id) needs forEachService",
            ));
        }

        let mut targets = Vec::new();
        for (position, member) in group.members.iter().enumerate() {
            let path = format!("spec.groups[{index}].members[{position}]");
            targets.extend(self.expand(path, member.loops(), |scope| group_member(scope, table, member))?);
        }
        Ok((GroupId(group.id.0 as u32), targets.into()))
    }

    /// One group for each port of each Service.
    fn service_groups(
        &mut self,
        table: &Table,
        index: usize,
        group: &Group,
        each: &ForEachService,
    ) -> Result<Vec<ResolvedGroup>, Problem> {
        let path = format!("spec.groups[{index}]");
        if group.id != Number::SERVICE_ID {
            return Err(Problem::invalid("id", "with forEachService it must be $(service.id)").under(path));
        }
        if each.per != ServicePart::Port {
            return Err(Problem::invalid("forEachService.per", "a group is made for each Port").under(path));
        }

        let of_services = Loops { service: Some(each), ..Loops::default() };
        self.check_loops(&path, of_services, |_| Ok(()))?;

        let mut members = Vec::new();
        for (position, member) in group.members.iter().enumerate() {
            let path = format!("{path}.members[{position}]");
            if !(Loops { endpoint: None, ..member.loops() }).is_empty() {
                let message = "in a group with forEachService, a member can have only forEachEndpoint";
                return Err(Problem::invalid(path, message));
            }

            let loops = Loops { endpoint: member.for_each_endpoint.as_ref(), ..of_services };
            let selection = self.check_loops(&path, loops, |scope| group_member(scope, table, member))?;
            members.extend(selection.map(|selection| CheckedMember { path, selection, member }));
        }

        let selection = Selection::Services { each: each.clone(), with_endpoints: true };
        let mut memo = self.memo.groups.remove(&index).unwrap_or_default();
        let groups = self.expand_with_memo(path, &selection, &mut memo, |resolver, subject| match subject {
            Subject::Service(service) => Some(resolver.service_group(table, &members, service)),
            _ => None,
        });

        self.memo.groups.insert(index, memo);
        Ok(groups)
    }

    fn service_group(
        &mut self,
        table: &Table,
        members: &[CheckedMember],
        service: &ServiceValues,
    ) -> ResolvedGroup {
        let mut targets = Vec::new();
        for CheckedMember { path, selection, member } in members {
            let subjects = match &member.for_each_endpoint {
                Some(each) => service.with_each_endpoint(each).collect(),
                None => vec![service.clone()],
            };

            for subject in subjects.into_iter().map(Subject::Service) {
                targets.extend(
                    self.resolve_for(path, selection, &subject, |scope| group_member(scope, table, member)),
                );
            }
        }
        (GroupId(service.port.id), targets.into())
    }
}

/// A member of a group with `forEachService`, after its dry run.
struct CheckedMember<'a> {
    path: String,
    selection: Selection,
    member: &'a GroupMember,
}

/// Fails unless each id in `spec.{list}` is in range and unique.
fn check_ids(list: &str, ids: impl Iterator<Item = (usize, Number)>) -> Result<(), Problem> {
    let mut seen = BTreeMap::new();
    for (index, id) in ids {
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
        None if !member.params.is_empty() || !member.loops().is_empty() => {
            return Err(Problem::invalid("member", "`params` and `forEachPod` go with `action`").into());
        }
        None => {
            Target::Member(MemberId(within("member", member.member.unwrap_or_default(), 0..=MAX_GIVEN_ID)?))
        }
    };

    Ok(WeightedTarget::new(target, weight))
}
