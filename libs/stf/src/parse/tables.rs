//! Commands that fill tables, value sets and action profiles.

use std::collections::BTreeMap;

use num_bigint::BigUint;
use p4k_artifact::interface::{ActionScope, Cells, Field, Key, Table, TableRole};
use p4k_artifact::state::{
    ActionCall, Batch, Entry, Match, MeterRates, PipelineState, Target, WeightedMember,
};
use p4k_artifact::{ActionId, GroupId, MemberId, ProfileId, TableId, Value};
use p4k_model::EntryId;

use super::error::{ParseError, ParseResult};
use super::words::{self, Call, Words};
use super::{Parser, externs, find};

#[derive(Default)]
pub struct Entries {
    /// Each entry with its line, since the order of entries breaks ties between equal priorities.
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

    pub fn labelled(&self, label: &str) -> ParseResult<&(TableId, EntryId)> {
        let found = self.labels.get(label.trim_start_matches('$'));
        found.ok_or_else(|| ParseError::UnknownLabel(label.into()))
    }
}

pub fn add(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    let (id, table) = table(parser, words)?;
    if table.entries_are_const {
        return Err(ParseError::ConstEntries(table.name.clone()));
    }

    let is_number = |word| words::number::<u64>(word, "").is_ok();
    let has_priority = table.role != TableRole::ValueSet && words.peek().is_some_and(is_number);
    let priority = if has_priority { words.number("a priority")? } else { 0 };
    let entry = Entry {
        key: key(table, words)?,
        priority: if table.uses_priorities() { priority } else { 0 },
        target: target(parser, table, words)?,
        meter: direct_meter(parser, id, words)?.map(Box::new),
        idle_timeout_ns: 0,
    };

    let entry_id = EntryId { key: entry.key.clone(), priority: entry.priority };
    let entries = parser.entries.tables.entry(id).or_default();
    if let Some((line, _)) = entries.get(&entry_id) {
        return Err(ParseError::DuplicateEntry { line: *line });
    }
    entries.insert(entry_id.clone(), (parser.line, entry));

    if words.accept("=") {
        parser.entries.labels.insert(words.take("a label")?, (id, entry_id));
    }
    parser.note_change();
    Ok(())
}

pub fn remove(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    if words.accept("all") {
        parser.entries = Entries::default();
    } else {
        let label = words.take("`all` or an entry's label")?;
        let (table, entry) = parser.entries.labelled(&label)?.clone();
        parser.entries.tables.entry(table).or_default().remove(&entry);
        parser.entries.labels.remove(label.trim_start_matches('$'));
    }
    parser.note_change();
    Ok(())
}

pub fn set_default(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    let (id, table) = table(parser, words)?;
    let call = action_call(table, words, ActionScope::TableOnly)?;
    if table.default_is_const && Some(&call) != table.default_action.as_ref() {
        return Err(ParseError::ConstDefault(table.name.clone()));
    }

    let meter = direct_meter(parser, id, words)?;
    let state = parser.state.tables.entry(id).or_default();
    state.default_action = Some(call).filter(|_| !table.default_is_const);
    state.default_meter = meter;
    parser.note_change();
    Ok(())
}

pub fn member(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    let (id, profile) =
        find("action profile", &words.take("a profile")?, &parser.interface.profiles, |p| &p.name)?;
    let id = ProfileId(id);
    let table = parser.interface.tables.iter().find(|table| table.profile == Some(id));
    let table = table.ok_or_else(|| ParseError::UnusedProfile(profile.name.clone()))?;

    let member = MemberId(words.number("a member")?);
    let call = action_call(table, words, ActionScope::DefaultOnly)?;
    parser.state.profiles.entry(id).or_default().members.insert(member, call);
    parser.note_change();
    Ok(())
}

pub fn group(parser: &mut Parser, words: &mut Words) -> ParseResult<()> {
    let (id, profile) =
        find("action selector", &words.take("a selector")?, &parser.interface.profiles, |p| &p.name)?;
    if !profile.has_selector {
        return Err(ParseError::NotASelector(profile.name.clone()));
    }

    let id = ProfileId(id);
    let group = GroupId(words.number("a group")?);
    let mut members = Vec::new();
    for word in words.rest() {
        let (member, weight) = word.split_once(':').unwrap_or((&word, "1"));
        members.push(WeightedMember {
            member: known_member(parser, id, member)?,
            weight: words::number(weight, "a weight")?,
        });
    }

    parser.state.profiles.entry(id).or_default().groups.insert(group, members);
    parser.note_change();
    Ok(())
}

fn table<'a>(parser: &Parser<'a>, words: &mut Words) -> ParseResult<(TableId, &'a Table)> {
    let (id, table) = find("table", &words.take("a table")?, &parser.interface.tables, |table| &table.name)?;
    Ok((TableId(id), table))
}

fn key(table: &Table, words: &mut Words) -> ParseResult<Vec<Match>> {
    if let (TableRole::ValueSet, [only]) = (table.role, table.keys.as_slice()) {
        return Ok(vec![match_of(only, &words.take("a value")?)?]);
    }

    let mut given = vec![None; table.keys.len()];
    while let Some((name, text)) = words.take_pair() {
        let (position, key) = find_key(table, &name)?;
        let found = match_of(key, &text).map_err(|cause| in_field("key", &key.field, cause))?;
        if given[position as usize].replace(found).is_some() {
            return Err(ParseError::GivenTwice { what: "key", name: key.field.name.clone() });
        }
    }

    // In STF, an exact key that is left out is zero.
    let absent = |key: &Key| key.wildcard().unwrap_or_else(|| key.exactly(Value::default()));
    Ok(given.into_iter().zip(&table.keys).map(|(given, key)| given.unwrap_or_else(|| absent(key))).collect())
}

/// STF may write `stack[0]` as `stack$0`, and has several spellings of a header's validity.
fn find_key<'a>(table: &'a Table, name: &str) -> ParseResult<(u32, &'a Key)> {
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
fn match_of(key: &Key, text: &str) -> ParseResult<Match> {
    if !text.contains('*') {
        return Ok(key.parse(text)?);
    }

    let malformed = || ParseError::MalformedWildcard(text.into());
    let (radix, top, digits) = match text.to_ascii_lowercase().split_at_checked(2).ok_or_else(malformed)? {
        ("0x", digits) => (16, 'f', digits.to_owned()),
        ("0o", digits) => (8, '7', digits.to_owned()),
        ("0b", digits) => (2, '1', digits.to_owned()),
        _ => return Err(malformed()),
    };

    // For `0x0a**`, the value is 0x0a00 and the wildcard bits are 0x00ff.
    let read = |digits: String| BigUint::parse_bytes(digits.as_bytes(), radix).ok_or_else(malformed);
    let value = Value(read(digits.replace('*', "0"))?);
    let wild =
        read(digits.replace('_', "").chars().map(|digit| if digit == '*' { top } else { '0' }).collect())?;
    if !value.fits(key.field.width) {
        return Err(ParseError::TooWide { text: text.into(), type_text: key.field.type_text() });
    }

    let all = Value::ones(key.field.width).0;
    let mask = Value(&all ^ (wild & &all));
    key.masked(&value, &mask).ok_or_else(|| ParseError::UnsupportedMask(text.into()))
}

fn target(parser: &mut Parser, table: &Table, words: &mut Words) -> ParseResult<Target> {
    if table.role == TableRole::ValueSet {
        return Ok(Target::Nothing);
    }
    let Some(profile) = table.profile else {
        return action_call(table, words, ActionScope::DefaultOnly).map(Target::Action);
    };

    if words.accept("member") {
        return known_member(parser, profile, &words.take("a member")?).map(Target::Member);
    }

    let state = parser.state.profiles.entry(profile).or_default();
    if words.accept("group") {
        let group = GroupId(words.number("a group")?);
        let is_known = state.groups.contains_key(&group);
        return is_known.then_some(Target::Group(group)).ok_or(ParseError::UnknownGroup(group));
    }

    // A plain action gets a member of its own. Its id counts down from the top, to avoid those that the script names.
    let member = MemberId(u32::MAX - parser.line as u32);
    state.members.insert(member, action_call(table, words, ActionScope::DefaultOnly)?);
    Ok(Target::Member(member))
}

fn known_member(parser: &Parser, profile: ProfileId, word: &str) -> ParseResult<MemberId> {
    let member = MemberId(words::number(word, "a member")?);
    let is_known =
        parser.state.profiles.get(&profile).is_some_and(|state| state.members.contains_key(&member));
    is_known.then_some(member).ok_or(ParseError::UnknownMember(member))
}

fn action_call(table: &Table, words: &mut Words, forbidden: ActionScope) -> ParseResult<ActionCall> {
    let Call { name, mut arguments, suffix } = words.take_call("an action, such as `forward(port:1)`")?;
    Words::split(&suffix)?.finish()?;

    let (id, action) = find("action", &name, &table.actions, |action| &action.name)?;
    if action.scope == forbidden {
        let annotation = if forbidden == ActionScope::TableOnly { "@tableonly" } else { "@defaultonly" };
        return Err(ParseError::ActionScope { action: action.name.clone(), annotation });
    }

    let given = named_values("parameter", &action.params, &mut arguments)?;
    arguments.finish()?;
    let required = |(value, param): (Option<Value>, &Field)| {
        value.ok_or_else(|| ParseError::MissingParameter {
            action: action.name.clone(),
            parameter: param.name.clone(),
        })
    };
    let params = given.into_iter().zip(&action.params).map(required).collect::<ParseResult<_>>()?;
    Ok(ActionCall { action: ActionId(id), params })
}

/// Reads `name:value` words into the order of `fields`.
pub fn named_values(
    what: &'static str,
    fields: &[Field],
    words: &mut Words,
) -> ParseResult<Vec<Option<Value>>> {
    let mut values = vec![None; fields.len()];
    while let Some((name, text)) = words.take_pair() {
        let (position, field) = find(what, &name, fields, |field| &field.name)?;
        let value = field.parse(&text).map_err(|cause| in_field(what, field, cause.into()))?;
        if values[position as usize].replace(value).is_some() {
            return Err(ParseError::GivenTwice { what, name: field.name.clone() });
        }
    }
    Ok(values)
}

fn in_field(what: &'static str, field: &Field, cause: ParseError) -> ParseError {
    ParseError::InField { what, name: field.name.clone(), cause: Box::new(cause) }
}

fn direct_meter(parser: &Parser, table: TableId, words: &mut Words) -> ParseResult<Option<MeterRates>> {
    if !words.accept("meter") {
        return Ok(None);
    }

    if !parser.interface.meters.iter().any(|meter| meter.cells == Cells::Direct(table)) {
        return Err(ParseError::NoDirectMeter);
    }
    externs::rates(words).map(Some)
}
