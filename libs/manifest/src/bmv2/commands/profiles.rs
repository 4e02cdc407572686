//! The commands that write the members and groups of action profiles.

use std::collections::BTreeSet;

use p4k_artifact::interface::Table;
use p4k_artifact::state::Target;
use p4k_artifact::{GroupId, Interface, MemberId, ProfileId};

use super::words::Words;
use super::{Played, tables};
use crate::Finding;
use crate::bmv2::config::{Config, ProfileConfig};
use crate::bmv2::values;

pub fn create_member(config: &mut Config, interface: &Interface, words: &mut Words) -> Played {
    let (id, table) = profile(interface, words)?;
    let action = tables::action(table, words)?;
    let call = words.call(table, action)?;

    state(config, id).members.add(words.lined(call));
    Ok(())
}

pub fn modify_member(config: &mut Config, interface: &Interface, words: &mut Words) -> Played {
    let (id, table) = profile(interface, words)?;
    let action = tables::action(table, words)?;
    let handle = words.number("a member's handle")?;
    let call = words.call(table, action)?;

    *state(config, id).members.get_mut(handle).ok_or_else(|| words.unknown("member", handle))? =
        words.lined(call);
    Ok(())
}

pub fn delete_member(config: &mut Config, interface: &Interface, words: &mut Words) -> Played {
    let (id, _) = profile(interface, words)?;
    let handle = words.number("a member's handle")?;
    check_unused(config, interface, id, &Target::Member(MemberId(handle)), words)?;

    let profile = state(config, id);
    profile.members.remove(handle).ok_or_else(|| words.unknown("member", handle))?;
    for group in profile.groups.items_mut() {
        group.item.remove(&handle);
    }
    Ok(())
}

pub fn create_group(config: &mut Config, interface: &Interface, words: &mut Words) -> Played {
    let (id, _) = profile(interface, words)?;
    state(config, id).groups.add(words.lined(BTreeSet::new()));
    Ok(())
}

pub fn delete_group(config: &mut Config, interface: &Interface, words: &mut Words) -> Played {
    let (id, _) = profile(interface, words)?;
    let handle = words.number("a group's handle")?;
    check_unused(config, interface, id, &Target::Group(GroupId(handle)), words)?;

    state(config, id).groups.remove(handle).map(drop).ok_or_else(|| words.unknown("group", handle))
}

pub fn add_to_group(config: &mut Config, interface: &Interface, words: &mut Words) -> Played {
    let (member, group) = member_and_group(config, interface, words)?;
    group.insert(member).then_some(()).ok_or_else(|| words.says("the member is in the group already"))
}

pub fn remove_from_group(config: &mut Config, interface: &Interface, words: &mut Words) -> Played {
    let (member, group) = member_and_group(config, interface, words)?;
    group.remove(&member).then_some(()).ok_or_else(|| words.says("the member is not in the group"))
}

fn member_and_group<'a>(
    config: &'a mut Config,
    interface: &Interface,
    words: &mut Words,
) -> Result<(u32, &'a mut BTreeSet<u32>), Finding> {
    let profile = state(config, profile(interface, words)?.0);
    let member = words.number("a member's handle")?;
    profile.members.get(member).ok_or_else(|| words.unknown("member", member))?;

    let handle = words.number("a group's handle")?;
    let group = profile.groups.get_mut(handle).ok_or_else(|| words.unknown("group", handle))?;
    Ok((member, &mut group.item))
}

/// Takes a profile's name, or in the older commands that of its table. The table gives the profile's actions.
fn profile<'a>(interface: &'a Interface, words: &mut Words) -> Result<(ProfileId, &'a Table), Finding> {
    if words.command.starts_with("table_") {
        let (_, table) = tables::table(interface, words)?;
        let id =
            table.profile.ok_or_else(|| words.says(format_args!("{} has no action profile", table.name)))?;
        return Ok((id, table));
    }

    let (id, profile) = words.named("an action profile", |name| {
        values::find("action profile", name, &interface.profiles, |profile| &profile.name)
    })?;
    let table = interface.tables.iter().find(|table| table.profile == Some(ProfileId(id)));
    let table = table.ok_or_else(|| words.says(format_args!("no table uses {}", profile.name)))?;
    Ok((ProfileId(id), table))
}

fn state(config: &mut Config, id: ProfileId) -> &mut ProfileConfig {
    config.profiles.entry(id).or_default()
}

/// The handle of something deleted is given out again, so an entry that kept it would change its meaning.
fn check_unused(
    config: &Config,
    interface: &Interface,
    id: ProfileId,
    target: &Target,
    words: &Words,
) -> Played {
    for (_, table) in
        config.tables.iter().filter(|(table, _)| interface.tables[table.index()].profile == Some(id))
    {
        let entries = table.entries.iter().map(|(_, entry)| (entry.line, &entry.item.target));
        let mut users = entries.chain(table.default.iter().map(|default| (default.line, &default.item)));

        if let Some((line, _)) = users.find(|(_, used)| *used == target) {
            return Err(words.says(format_args!("the entry of line {line} still uses it")));
        }
    }
    Ok(())
}
