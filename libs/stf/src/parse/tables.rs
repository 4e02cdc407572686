//! Commands that fill tables, value sets and action profiles.

use std::collections::BTreeMap;

use num_bigint::BigUint;
use p4k_artifact::interface::{ActionScope, Cells, Field, Key, Table, TableRole};
use p4k_artifact::names::quote;
use p4k_artifact::state::{
    ActionCall, Batch, Entry, Match, MeterRates, PipelineState, Target, WeightedMember,
};
use p4k_artifact::{ActionId, GroupId, MemberId, ProfileId, TableId, Value};
use p4k_model::EntryId;

use super::words::{self, Words};
use super::{Parsed, Reader, externs, find};

#[derive(Default)]
pub struct Entries {
    /// Each entry with its line, which settles ties.
    tables: BTreeMap<TableId, BTreeMap<EntryId, (usize, Entry)>>,
    labels: BTreeMap<String, (TableId, EntryId)>,
}

impl Entries {
    pub fn add_to(&self, state: &mut PipelineState) {
        for (&id, entries) in &self.tables {
            let mut entries: Vec<_> = entries.values().collect();
            entries.sort_by_key(|(line, _)| line);
            let entries = entries.into_iter().map(|(_, entry)| entry.clone()).collect();
            state.tables.entry(id).or_default().batches = vec![Batch { owner: "stf".into(), entries }];
        }
    }

    pub fn labelled(&self, label: &str) -> Parsed<&(TableId, EntryId)> {
        let found = self.labels.get(label.trim_start_matches('$'));
        found.ok_or_else(|| format!("no entry has the label {}; end its `add` with `= LABEL`", quote(label)))
    }
}

pub fn add(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    let (id, table) = table(reader, words)?;
    if table.entries_are_const {
        return Err(format!("the entries of `{}` are const", table.name));
    }
    let is_number = |word| words::number::<u64>(word, "").is_ok();
    let has_priority = table.role != TableRole::ValueSet && words.peek().is_some_and(is_number);
    let priority = if has_priority { words.number("a priority")? } else { 0 };
    let entry = Entry {
        key: key(table, words)?,
        priority: if table.uses_priorities() { priority } else { 0 },
        target: target(reader, table, words)?,
        meter: direct_meter(reader, id, words)?.map(Box::new),
        idle_timeout_ns: 0,
    };
    let entry_id = EntryId { key: entry.key.clone(), priority: entry.priority };
    let entries = reader.entries.tables.entry(id).or_default();
    if let Some((line, _)) = entries.get(&entry_id) {
        return Err(format!("line {line} has added an entry with this key; `remove` it first"));
    }
    entries.insert(entry_id.clone(), (reader.line, entry));
    if words.accept("=") {
        reader.entries.labels.insert(words.take("a label")?, (id, entry_id));
    }
    reader.note_change();
    Ok(())
}

pub fn remove(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    if words.accept("all") {
        reader.entries = Entries::default();
    } else {
        let label = words.take("`all` or an entry's label")?;
        let (table, entry) = reader.entries.labelled(&label)?.clone();
        reader.entries.tables.entry(table).or_default().remove(&entry);
        reader.entries.labels.remove(label.trim_start_matches('$'));
    }
    reader.note_change();
    Ok(())
}

pub fn set_default(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    let (id, table) = table(reader, words)?;
    let call = action_call(table, words, ActionScope::TableOnly)?;
    if table.default_is_const && Some(&call) != table.default_action.as_ref() {
        return Err(format!("the default action of `{}` is const", table.name));
    }
    let meter = direct_meter(reader, id, words)?;
    let state = reader.state.tables.entry(id).or_default();
    (state.default_action, state.default_meter) = (Some(call).filter(|_| !table.default_is_const), meter);
    reader.note_change();
    Ok(())
}

pub fn member(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    let (id, profile) =
        find("action profile", &words.take("a profile")?, &reader.interface.profiles, |p| &p.name)?;
    let id = ProfileId(id);
    let table = reader.interface.tables.iter().find(|table| table.profile == Some(id));
    let table = table.ok_or_else(|| format!("no table uses `{}`", profile.name))?;
    let (member, call) =
        (MemberId(words.number("a member")?), action_call(table, words, ActionScope::DefaultOnly)?);
    reader.state.profiles.entry(id).or_default().members.insert(member, call);
    reader.note_change();
    Ok(())
}

pub fn group(reader: &mut Reader, words: &mut Words) -> Parsed<()> {
    let (id, profile) =
        find("action selector", &words.take("a selector")?, &reader.interface.profiles, |p| &p.name)?;
    if !profile.has_selector {
        return Err(format!("`{}` has no groups, because it is not an action selector", profile.name));
    }
    let (id, group) = (ProfileId(id), GroupId(words.number("a group")?));
    let weighted = |word: &String| {
        let (member, weight) = word.split_once(':').unwrap_or((word, "1"));
        Ok(WeightedMember {
            member: known_member(reader, id, member)?,
            weight: words::number(weight, "a weight")?,
        })
    };
    let members = words.rest().iter().map(weighted).collect::<Parsed<_>>()?;
    reader.state.profiles.entry(id).or_default().groups.insert(group, members);
    reader.note_change();
    Ok(())
}

fn table<'a>(reader: &Reader<'a>, words: &mut Words) -> Parsed<(TableId, &'a Table)> {
    let (id, table) = find("table", &words.take("a table")?, &reader.interface.tables, |table| &table.name)?;
    Ok((TableId(id), table))
}

fn key(table: &Table, words: &mut Words) -> Parsed<Vec<Match>> {
    if let (TableRole::ValueSet, [only]) = (table.role, table.keys.as_slice()) {
        return Ok(vec![match_of(only, &words.take("a value")?)?]);
    }
    let mut given = vec![None; table.keys.len()];
    while let Some((name, text)) = words.take_pair() {
        let (position, key) = find_key(table, &name)?;
        let found = match_of(key, &text).map_err(|why| format!("key `{}`: {why}", key.field.name))?;
        if given[position as usize].replace(found).is_some() {
            return Err(format!("key `{}` is given twice", key.field.name));
        }
    }
    // STF takes an exact key that is left out for zero.
    let absent = |key: &Key| key.wildcard().unwrap_or_else(|| key.exactly(Value::default()));
    Ok(given.into_iter().zip(&table.keys).map(|(given, key)| given.unwrap_or_else(|| absent(key))).collect())
}

/// STF may write `stack[0]` as `stack$0`, and has several spellings of a header's validity.
fn find_key<'a>(table: &'a Table, name: &str) -> Parsed<(u32, &'a Key)> {
    let index = |part: &str| match part.split_once('$') {
        Some((stack, index)) if index.parse::<u32>().is_ok() => format!("{stack}[{index}]"),
        _ => part.to_owned(),
    };
    let name = name.split('.').map(index).collect::<Vec<_>>().join(".");
    let lookup = |name: &str| find("key", name, &table.keys, |key| &key.field.name);
    let stem =
        ["$valid$", "$valid", "valid", "isValid()"].iter().find_map(|validity| name.strip_suffix(validity));
    lookup(&name).or_else(|error| {
        let spellings = ["$valid$", "isValid()"].map(|validity| match stem {
            Some(stem) => format!("{stem}{validity}"),
            None => format!("{name}.{validity}"),
        });
        spellings.iter().find_map(|name| lookup(name).ok()).ok_or(error)
    })
}

/// Adds STF's `0x0a**` to the forms that manifests have.
fn match_of(key: &Key, text: &str) -> Parsed<Match> {
    if !text.contains('*') {
        return key.parse(text).map_err(|error| error.to_string());
    }
    let malformed = || format!("{} is not a number with `*` for some of its digits", quote(text));
    let (radix, top, digits) = match text.to_ascii_lowercase().split_at_checked(2).ok_or_else(malformed)? {
        ("0x", digits) => (16, 'f', digits.to_owned()),
        ("0o", digits) => (8, '7', digits.to_owned()),
        ("0b", digits) => (2, '1', digits.to_owned()),
        _ => return Err(malformed()),
    };
    let read = |digits: String| BigUint::parse_bytes(digits.as_bytes(), radix).ok_or_else(malformed);
    let value = Value(read(digits.replace('*', "0"))?);
    let wild =
        read(digits.replace('_', "").chars().map(|digit| if digit == '*' { top } else { '0' }).collect())?;
    if !value.fits(key.field.width) {
        return Err(format!("{} does not fit in {}", quote(text), key.field.type_text()));
    }
    let all = Value::ones(key.field.width).0;
    key.masked(&value, &Value(&all ^ (wild & &all)))
        .ok_or_else(|| format!("this kind of key cannot match {}", quote(text)))
}

fn target(reader: &mut Reader, table: &Table, words: &mut Words) -> Parsed<Target> {
    if table.role == TableRole::ValueSet {
        return Ok(Target::Nothing);
    }
    let Some(profile) = table.profile else {
        return action_call(table, words, ActionScope::DefaultOnly).map(Target::Action);
    };
    if words.accept("member") {
        return known_member(reader, profile, &words.take("a member")?).map(Target::Member);
    }
    let state = reader.state.profiles.entry(profile).or_default();
    if words.accept("group") {
        let group = GroupId(words.number("a group")?);
        let is_known = state.groups.contains_key(&group);
        return is_known.then_some(Target::Group(group)).ok_or_else(|| format!("there is no group {group}"));
    }
    // A plain action gets a member of its own, numbered out of the way of those that the script names.
    let member = MemberId(u32::MAX - reader.line as u32);
    state.members.insert(member, action_call(table, words, ActionScope::DefaultOnly)?);
    Ok(Target::Member(member))
}

fn known_member(reader: &Reader, profile: ProfileId, word: &str) -> Parsed<MemberId> {
    let member = MemberId(words::number(word, "a member")?);
    let is_known =
        reader.state.profiles.get(&profile).is_some_and(|state| state.members.contains_key(&member));
    is_known.then_some(member).ok_or_else(|| format!("there is no member {member}"))
}

fn action_call(table: &Table, words: &mut Words, forbidden: ActionScope) -> Parsed<ActionCall> {
    let (name, mut arguments, after) = words.take_call("an action, such as `forward(port:1)`")?;
    Words::split(&after)?.finish()?;
    let (id, action) = find("action", &name, &table.actions, |action| &action.name)?;
    if action.scope == forbidden {
        let annotation = if forbidden == ActionScope::TableOnly { "@tableonly" } else { "@defaultonly" };
        return Err(format!("`{}` is {annotation}", action.name));
    }
    let given = named_values("parameter", &action.params, &mut arguments)?;
    arguments.finish()?;
    let required = |(value, param): (Option<Value>, &Field)| {
        value.ok_or_else(|| format!("`{}` needs a value for `{}`", action.name, param.name))
    };
    let params = given.into_iter().zip(&action.params).map(required).collect::<Parsed<_>>()?;
    Ok(ActionCall { action: ActionId(id), params })
}

/// Reads `name:value` words into the order of `fields`.
pub fn named_values(what: &'static str, fields: &[Field], words: &mut Words) -> Parsed<Vec<Option<Value>>> {
    let mut values = vec![None; fields.len()];
    while let Some((name, text)) = words.take_pair() {
        let (position, field) = find(what, &name, fields, |field| &field.name)?;
        let value = field.parse(&text).map_err(|error| format!("{what} `{}`: {error}", field.name))?;
        if values[position as usize].replace(value).is_some() {
            return Err(format!("{what} `{}` is given twice", field.name));
        }
    }
    Ok(values)
}

fn direct_meter(reader: &Reader, table: TableId, words: &mut Words) -> Parsed<Option<MeterRates>> {
    if !words.accept("meter") {
        return Ok(None);
    }
    if !reader.interface.meters.iter().any(|meter| meter.cells == Cells::Direct(table)) {
        return Err("this table has no direct meter".into());
    }
    externs::rates(words).map(Some)
}
