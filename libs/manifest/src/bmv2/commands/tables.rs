//! The commands that write entries and default actions.

use p4k_artifact::interface::{Key, Table};
use p4k_artifact::state::{Match, Target};
use p4k_artifact::{ActionId, GroupId, Interface, MemberId, TableId};

use super::Played;
use super::words::{ARROW, Words};
use crate::Finding;
use crate::bmv2::config::{Config, Entry, TableConfig};
use crate::bmv2::handles::Handles;
use crate::bmv2::values::{self, MatchText};

/// In these commands the lowest priority wins. Subtracting from this is how bmv2's own P4Runtime server converts.
const MAX_PRIORITY: u32 = i32::MAX as u32;

pub fn add(config: &mut Config, interface: &Interface, words: &mut Words) -> Played {
    let (id, table) = table(interface, words)?;
    let action = action(table, words)?;
    let key = key(table, words)?;
    let priority = priority(table, table.actions[action.index()].params.len(), words)?;
    let target = Target::Action(words.call(table, action)?);

    let entry = Entry { key, priority, target, meter: None, idle_timeout_ms: None };
    state(config, id, table).entries.add(words.lined(entry));
    Ok(())
}

pub fn add_with_member(config: &mut Config, interface: &Interface, words: &mut Words) -> Played {
    add_indirect(config, interface, words, member)
}

pub fn add_with_group(config: &mut Config, interface: &Interface, words: &mut Words) -> Played {
    add_indirect(config, interface, words, group)
}

fn add_indirect(
    config: &mut Config,
    interface: &Interface,
    words: &mut Words,
    target: fn(&Config, &Table, &mut Words) -> Result<Target, Finding>,
) -> Played {
    let (id, table) = table(interface, words)?;
    let key = key(table, words)?;
    let priority = priority(table, 1, words)?;
    let target = target(config, table, words)?;

    let entry = Entry { key, priority, target, meter: None, idle_timeout_ms: None };
    state(config, id, table).entries.add(words.lined(entry));
    Ok(())
}

pub fn modify(config: &mut Config, interface: &Interface, words: &mut Words) -> Played {
    let (id, table) = table(interface, words)?;
    let action = action(table, words)?;
    let entry = entry(config, id, words)?;

    entry.target = Target::Action(words.call(table, action)?);
    Ok(())
}

pub fn delete(config: &mut Config, interface: &Interface, words: &mut Words) -> Played {
    let (id, table) = table(interface, words)?;
    let handle = words.number("an entry's handle")?;
    state(config, id, table).entries.remove(handle).map(drop).ok_or_else(|| words.unknown("entry", handle))
}

pub fn clear(config: &mut Config, interface: &Interface, words: &mut Words) -> Played {
    let (id, table) = table(interface, words)?;
    state(config, id, table).entries = Handles::of_entries(table.entries.len());
    Ok(())
}

pub fn set_default(config: &mut Config, interface: &Interface, words: &mut Words) -> Played {
    let (id, table) = table(interface, words)?;
    let action = action(table, words)?;
    let call = words.call(table, action)?;

    state(config, id, table).default = Some(words.lined(Target::Action(call)));
    Ok(())
}

pub fn set_default_member(config: &mut Config, interface: &Interface, words: &mut Words) -> Played {
    let (id, table) = table(interface, words)?;
    let member = member(config, table, words)?;

    state(config, id, table).default = Some(words.lined(member));
    Ok(())
}

pub fn reset_default(config: &mut Config, interface: &Interface, words: &mut Words) -> Played {
    let (id, table) = table(interface, words)?;
    state(config, id, table).default = None;
    Ok(())
}

pub fn set_timeout(config: &mut Config, interface: &Interface, words: &mut Words) -> Played {
    let (id, _) = table(interface, words)?;
    let entry = entry(config, id, words)?;

    entry.idle_timeout_ms = Some(words.number("a time in milliseconds")?).filter(|time| *time > 0);
    Ok(())
}

pub fn table<'a>(interface: &'a Interface, words: &mut Words) -> Result<(TableId, &'a Table), Finding> {
    words.named("a table", |name| values::find_table(interface, name))
}

pub fn action(table: &Table, words: &mut Words) -> Result<ActionId, Finding> {
    Ok(words.named("an action", |name| values::find_action(table, name))?.0)
}

/// Takes the handle of one of a table's entries.
pub fn entry<'a>(
    config: &'a mut Config,
    table: TableId,
    words: &mut Words,
) -> Result<&'a mut Entry, Finding> {
    let handle = words.number("an entry's handle")?;
    let entry = config.tables.get_mut(&table).and_then(|state| state.entries.get_mut(handle));
    entry.map(|entry| &mut entry.item).ok_or_else(|| words.unknown("entry", handle))
}

fn state<'a>(config: &'a mut Config, id: TableId, table: &Table) -> &'a mut TableConfig {
    let empty = || TableConfig { entries: Handles::of_entries(table.entries.len()), default: None };
    config.tables.entry(id).or_insert_with(empty)
}

fn member(config: &Config, table: &Table, words: &mut Words) -> Result<Target, Finding> {
    let handle = words.number("a member's handle")?;
    let member = table.profile.and_then(|id| config.profiles.get(&id)?.members.get(handle));
    member.map(|_| Target::Member(MemberId(handle))).ok_or_else(|| words.unknown("member", handle))
}

fn group(config: &Config, table: &Table, words: &mut Words) -> Result<Target, Finding> {
    let handle = words.number("a group's handle")?;
    let group = table.profile.and_then(|id| config.profiles.get(&id)?.groups.get(handle));
    group.map(|_| Target::Group(GroupId(handle))).ok_or_else(|| words.unknown("group", handle))
}

/// Takes the words up to the arrow, and the arrow. It may be left out if nothing follows.
fn key(table: &Table, words: &mut Words) -> Result<Vec<Match>, Finding> {
    let given = words.rest.iter().take_while(|word| **word != ARROW).count();
    if given != table.keys.len() {
        let wanted = values::counted("key", table.keys.iter().map(|key| &key.field));
        return Err(words.says(format_args!("{} takes {wanted} before `=>`, not {given}", table.name)));
    }

    let key = table.keys.iter().map(|key| matched(key, words)).collect();
    words.rest.pop_front();
    key
}

fn matched(key: &Key, words: &mut Words) -> Result<Match, Finding> {
    let word = words.take("a key")?;
    let text = if let Some((value, mask)) = word.split_once("&&&") {
        MatchText::Masked { value, mask }
    } else if let Some((value, length)) = word.split_once('/') {
        MatchText::Prefix { value, length }
    } else if let Some((low, high)) = word.split_once("->") {
        MatchText::Range { low, high }
    } else {
        MatchText::Single(word)
    };

    values::matched(key, text).map_err(|error| words.says(format_args!("{}: {error}", key.field.name)))
}

/// Takes the last word if the table has priorities. `others` is how many words must come before it.
fn priority(table: &Table, others: usize, words: &mut Words) -> Result<Option<u32>, Finding> {
    if !table.uses_priorities() {
        return Ok(None);
    }

    let is_given = words.rest.len() > others;
    let Some(word) = words.rest.pop_back_if(|_| is_given) else {
        let message =
            format!("{} has a ternary, optional or range key, so a priority comes last", table.name);
        return Err(words.says(message));
    };

    let priority = MAX_PRIORITY.checked_sub(words.parse_number("a priority", word)?);
    priority.map(Some).ok_or_else(|| words.says(format_args!("a priority is at most {MAX_PRIORITY}")))
}
