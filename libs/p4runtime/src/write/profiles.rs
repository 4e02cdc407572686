//! The members and groups of action profiles, and one-shot action sets.
//!
//! The datapath has no one-shot action sets, so each becomes a hidden group with a hidden member for each action.
//!
//! ```text
//! written   entry -> { route(3) weight 3, route(1) weight 1 }
//! stored    entry -> group 0x70000000 -> member 0x70000000 = route(3), weight 3
//!                                        member 0x70000001 = route(1), weight 1
//! ```

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use p4k_artifact::interface::{ActionScope, Table};
use p4k_artifact::state::{Target, WeightedMember};
use p4k_artifact::{GroupId, MemberId, ProfileId};

use super::tables::decode_scoped_action;
use super::{Writer, check_presence};
use crate::codec::{self, invalid};
use crate::pb::table_action::Type as Action;
use crate::pb::update::Type;
use crate::schema::{GroupLimits, TableIds};
use crate::store::{Group, ONE_SHOT_IDS, ProfileContent, Watch};
use crate::{Result, Status, pb};

const MAX_WEIGHT: i64 = 65_535;

impl Writer<'_> {
    pub(super) fn member(&mut self, kind: Type, given: &pb::ActionProfileMember) -> Result<()> {
        let profile = *self.schema.profiles.get(given.action_profile_id)?;
        let id = MemberId(given.member_id);
        let is_declared = self.declared.profiles.get(&profile).is_some_and(|it| it.members.contains_key(&id));
        check_id(id.0, is_declared)?;
        check_presence(kind, "member", is_declared, self.profile(profile).members.contains_key(&id))?;

        if kind == Type::Delete {
            let in_group =
                self.profile(profile).groups.values().flat_map(|it| &it.members).any(|it| it.member == id);
            if in_group || self.is_used(profile, &Target::Member(id)) {
                return Err(Status::failed_precondition("a group or an entry uses the member"));
            }
            self.profile_mut(profile).members.remove(&id);
            return Ok(());
        }

        let ids = self.schema.table_using(profile)?;
        let action =
            decode_scoped_action(self.schema.table(ids), ids, given.action.as_ref(), ActionScope::TableOnly)?;
        self.check_room(profile, usize::from(kind == Type::Insert))?;
        self.profile_mut(profile).members.insert(id, action);
        Ok(())
    }

    pub(super) fn group(&mut self, kind: Type, given: &pb::ActionProfileGroup) -> Result<()> {
        let profile = *self.schema.profiles.get(given.action_profile_id)?;
        let id = GroupId(given.group_id);
        self.check_selector(profile)?;

        let is_declared = self.declared.profiles.get(&profile).is_some_and(|it| it.groups.contains_key(&id));
        let old_size = self.profile(profile).groups.get(&id).map(|group| group.max_size);
        check_id(id.0, is_declared)?;
        check_presence(kind, "group", is_declared, old_size.is_some())?;

        if kind == Type::Delete {
            if self.is_used(profile, &Target::Group(id)) {
                return Err(Status::failed_precondition("an entry uses the group"));
            }
            self.profile_mut(profile).groups.remove(&id);
            return Ok(());
        }

        let limits = self.limits(profile);
        let mut members = Vec::new();
        let mut watches = BTreeMap::new();
        let mut seen = BTreeSet::new();
        for it in &given.members {
            if !seen.insert(it.member_id) {
                return invalid(format!("member {} is given twice", it.member_id));
            }
            watches
                .extend(self.watch(it.watch, &it.watch_port)?.map(|watch| (MemberId(it.member_id), watch)));
            members.push(WeightedMember {
                member: self.own_member(profile, it.member_id)?,
                weight: weight(it.weight, limits)?,
            });
        }

        if given.max_size < 0 || old_size.is_some_and(|old| old != given.max_size) {
            return invalid("max_size can neither be negative nor change");
        }
        if limits.max_size > 0 && i64::from(given.max_size) > limits.max_size {
            return invalid(format!("max_size can be at most {}", limits.max_size));
        }

        let max_size = if given.max_size > 0 { given.max_size.into() } else { limits.max_size };
        if max_size > 0 && limits.size_of(members.iter().map(|it| it.weight)) > max_size {
            return Err(Status::resource_exhausted(format!("the group's size is more than {max_size}")));
        }

        self.profile_mut(profile).groups.insert(id, Group { members, max_size: given.max_size, watches });
        Ok(())
    }

    /// The target of an entry in a table with an action profile. `old` is the target that it replaces.
    pub(super) fn indirect_target(
        &mut self,
        ids: &TableIds,
        profile: ProfileId,
        action: &Action,
        old: Option<&Target>,
    ) -> Result<Target> {
        match action {
            Action::Action(_) => {
                invalid("the table has an action profile, so give a member, a group or an action set")
            }
            Action::ActionProfileMemberId(id) => self.own_member(profile, *id).map(Target::Member),
            Action::ActionProfileGroupId(id) => {
                if *id < ONE_SHOT_IDS.start && self.profile(profile).groups.contains_key(&GroupId(*id)) {
                    Ok(Target::Group(GroupId(*id)))
                } else {
                    Err(Status::not_found(format!("the controller has no group {id}")))
                }
            }
            Action::ActionProfileActionSet(set) => {
                if set.action_selection_mode != 0 || set.size_semantics != 0 || set.group_action.is_some() {
                    return Err(Status::unimplemented("an action set has only its selector's settings"));
                }
                self.one_shot(ids, profile, &set.action_profile_actions, old)
            }
        }
    }

    /// Frees the one-shot action set, if any, of a target that has been deleted or replaced.
    pub(super) fn free_one_shot(&mut self, table: &Table, target: Option<Target>) {
        if let (Some(profile), Some(Target::Group(id))) = (table.profile, target)
            && ONE_SHOT_IDS.contains(&id.0)
        {
            self.profile_mut(profile).remove_with_members(id);
        }
    }

    fn one_shot(
        &mut self,
        ids: &TableIds,
        profile: ProfileId,
        actions: &[pb::ActionProfileAction],
        old: Option<&Target>,
    ) -> Result<Target> {
        self.check_selector(profile)?;
        let limits = self.limits(profile);
        let decode = |it: &pb::ActionProfileAction| {
            let action = decode_scoped_action(
                self.schema.table(ids),
                ids,
                it.action.as_ref(),
                ActionScope::TableOnly,
            )?;
            Ok((action, weight(it.weight, limits)?, self.watch(it.watch, &it.watch_port)?))
        };
        let actions = actions.iter().map(decode).collect::<Result<Vec<_>>>()?;
        if limits.max_size > 0
            && limits.size_of(actions.iter().map(|(_, weight, _)| *weight)) > limits.max_size
        {
            return invalid(format!("the action set's size is more than {}", limits.max_size));
        }

        let freed = match old {
            Some(Target::Group(id)) if ONE_SHOT_IDS.contains(&id.0) => self.profile(profile).groups.get(id),
            _ => None,
        };
        let freed = freed.map_or(0, |group| group.members.len());
        self.check_room(profile, actions.len().saturating_sub(freed))?;

        let profile = self.profile_mut(profile);
        let mut group = Group::default();
        for (action, weight, watch) in actions {
            let member = unused_one_shot_id(&profile.members, MemberId, |id| id.0);
            profile.members.insert(member, action);
            group.members.push(WeightedMember { member, weight });
            group.watches.extend(watch.map(|watch| (member, watch)));
        }

        let id = unused_one_shot_id(&profile.groups, GroupId, |id| id.0);
        profile.groups.insert(id, group);
        Ok(Target::Group(id))
    }

    /// A controller may refer only to its own members, since a resource's could be deleted at any time.
    fn own_member(&self, profile: ProfileId, id: u32) -> Result<MemberId> {
        if id < ONE_SHOT_IDS.start && self.profile(profile).members.contains_key(&MemberId(id)) {
            Ok(MemberId(id))
        } else {
            Err(Status::not_found(format!("the controller has no member {id}")))
        }
    }

    fn watch(&self, number: i32, bytes: &[u8]) -> Result<Option<Watch>> {
        match codec::decode_watch(number, bytes)? {
            Some(Watch { port, .. }) if !self.pipeline.has_port(port) => {
                invalid(format!("the pipeline has no port {port} to watch"))
            }
            watch => Ok(watch),
        }
    }

    fn profile(&self, id: ProfileId) -> &ProfileContent {
        static EMPTY: ProfileContent = ProfileContent { members: BTreeMap::new(), groups: BTreeMap::new() };
        self.content.profiles.get(&id).map_or(&EMPTY, |content| content)
    }

    fn profile_mut(&mut self, id: ProfileId) -> &mut ProfileContent {
        self.changes_more = true;
        Arc::make_mut(self.content.profiles.entry(id).or_default())
    }

    fn limits(&self, id: ProfileId) -> GroupLimits {
        self.schema.group_limits.get(&id).copied().unwrap_or_default()
    }

    fn is_used(&self, profile: ProfileId, target: &Target) -> bool {
        let tables = self.content.tables.iter();
        let users =
            tables.filter(|(id, _)| self.schema.interface.tables[id.index()].profile == Some(profile));
        users.flat_map(|(_, table)| table.entries.iter()).any(|record| record.entry.target == *target)
    }

    fn check_selector(&self, profile: ProfileId) -> Result<()> {
        let profile = &self.schema.interface.profiles[profile.index()];
        if profile.has_selector {
            Ok(())
        } else {
            invalid(format!("`{}` has no selector, and so no groups", profile.name))
        }
    }

    fn check_room(&self, id: ProfileId, more: usize) -> Result<()> {
        let profile = &self.schema.interface.profiles[id.index()];
        let declared = self.declared.profiles.get(&id).map_or(0, |it| it.members.len());
        if more > 0 && declared + self.profile(id).members.len() + more > profile.size as usize {
            return Err(Status::resource_exhausted(format!(
                "`{}` holds {} members",
                profile.name, profile.size
            )));
        }
        Ok(())
    }
}

/// The id after the highest one in use, or the lowest free one once the range is exhausted.
fn unused_one_shot_id<K: Ord + Default, V>(
    taken: &BTreeMap<K, V>,
    id: fn(u32) -> K,
    number: fn(&K) -> u32,
) -> K {
    let last = taken.range(id(ONE_SHOT_IDS.start)..id(ONE_SHOT_IDS.end)).next_back();
    let next = last.map_or(ONE_SHOT_IDS.start, |(last, _)| number(last) + 1);
    (next..ONE_SHOT_IDS.end)
        .chain(ONE_SHOT_IDS)
        .map(id)
        .find(|id| !taken.contains_key(id))
        .unwrap_or_default()
}

fn check_id(id: u32, is_declared: bool) -> Result<()> {
    match id {
        _ if is_declared => Ok(()),
        0 => invalid("the id 0 stands for all, and names none"),
        _ if id >= ONE_SHOT_IDS.start => {
            Err(Status::out_of_range(format!("an id is less than {:#x}", ONE_SHOT_IDS.start)))
        }
        _ => Ok(()),
    }
}

fn weight(given: i32, limits: GroupLimits) -> Result<u32> {
    let most = if limits.max_weight > 0 { limits.max_weight.min(MAX_WEIGHT) } else { MAX_WEIGHT };
    if (1..=most).contains(&given.into()) {
        Ok(given as u32)
    } else {
        invalid(format!("a weight is from 1 to {most}"))
    }
}
