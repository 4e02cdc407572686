//! Compares two P4Infos: exactly, or by their content, ignoring ids and order.
//!
//! For the latter each is flattened to a set of lines, such as ``table acl: key `dst` of 32 bits, LPM``, and the sets are compared.

use std::collections::BTreeSet;

use prost_reflect::{DynamicMessage, Value};

use crate::info::{MatchField, P4Info, Preamble, match_field};

pub fn differences(ours: &P4Info, theirs: &P4Info) -> Vec<String> {
    let ours = facts(ours);
    let theirs = facts(theirs);

    let missing = theirs.difference(&ours).map(|fact| format!("missing: {fact}"));
    let extra = ours.difference(&theirs).map(|fact| format!("extra: {fact}"));
    missing.chain(extra).collect()
}

/// Each object of a P4Info, and each other field, as one line of text.
pub fn parts(info: &DynamicMessage) -> Vec<String> {
    let mut parts = Vec::new();
    for (field, value) in info.fields() {
        let items = value.as_list().unwrap_or(std::slice::from_ref(value));
        parts.extend(items.iter().map(|item| format!("{} {}", field.name(), canonical(item))));
    }
    parts
}

pub fn inequalities(ours: &[String], theirs: &[String]) -> Vec<String> {
    let missing = theirs.iter().filter(|part| !ours.contains(part)).map(|part| format!("missing: {part}"));
    let extra = ours.iter().filter(|part| !theirs.contains(part)).map(|part| format!("extra: {part}"));
    let mut found = Vec::from_iter(missing.chain(extra));

    if found.is_empty() {
        let first = ours.iter().zip(theirs).find(|(ours, theirs)| ours != theirs);
        found.extend(first.map(|(_, part)| format!("in another place: {part}")));
    }
    found
}

/// Unlike the text format, this sorts a map's entries.
fn canonical(value: &Value) -> String {
    let parts = match value {
        Value::Message(it) => {
            it.fields().map(|(field, value)| format!("{}: {}", field.name(), canonical(value))).collect()
        }
        Value::List(items) => items.iter().map(canonical).collect(),
        Value::Map(map) => {
            let entries = map.iter().map(|(key, value)| format!("{key:?}: {}", canonical(value)));
            Vec::from_iter(BTreeSet::from_iter(entries))
        }
        scalar => return scalar.to_string(),
    };
    format!("{{{}}}", parts.join(", "))
}

fn facts(info: &P4Info) -> BTreeSet<String> {
    let mut facts = BTreeSet::new();
    let mut note = |kind: &str, preamble: &Option<Preamble>, details: Vec<String>| {
        let name = preamble.as_ref().map_or("", |preamble| &preamble.name);
        facts.extend(details.iter().map(|detail| format!("{kind} {name}: {detail}")));
        facts.insert(format!("{kind} {name}"));
    };
    let key = |key: &MatchField| match &key.r#match {
        Some(match_field::Match::MatchType(kind)) => {
            let kind = match_field::MatchType::try_from(*kind).unwrap_or_default().as_str_name();
            format!("key `{}` of {} bits, {kind}", key.name, key.bitwidth)
        }
        other => format!("key `{}` of {} bits, {other:?}", key.name, key.bitwidth),
    };
    let field = |name: &str, width: i32| format!("`{name}` of {width} bits");

    for table in &info.tables {
        let actions = info.actions.iter().filter_map(|action| action.preamble.as_ref());
        let actions = actions.filter(|action| table.action_refs.iter().any(|used| used.id == action.id));
        let actions = actions.map(|action| format!("action {}", action.name));
        note("table", &table.preamble, table.match_fields.iter().map(key).chain(actions).collect());
    }

    // p4c also lists actions that are only called directly. No controller can use those, so they are skipped.
    let used = BTreeSet::from_iter(info.tables.iter().flat_map(|table| &table.action_refs).map(|it| it.id));
    let is_used = |it: &Preamble| used.contains(&it.id);
    for action in info.actions.iter().filter(|it| it.preamble.as_ref().is_some_and(is_used)) {
        let params = action.params.iter().map(|it| field(&it.name, it.bitwidth));
        note("action", &action.preamble, params.collect());
    }

    for header in &info.controller_packet_metadata {
        let fields = header.metadata.iter().map(|it| field(&it.name, it.bitwidth));
        note("header", &header.preamble, fields.collect());
    }
    for it in &info.value_sets {
        note("value set", &it.preamble, it.r#match.iter().map(key).collect());
    }
    for it in &info.action_profiles {
        note("profile", &it.preamble, vec![format!("size {}, selector {}", it.size, it.with_selector)]);
    }
    for it in &info.counters {
        note("counter", &it.preamble, vec![format!("size {}, {:?}", it.size, it.spec)]);
    }
    for it in &info.meters {
        note("meter", &it.preamble, vec![format!("size {}, {:?}", it.size, it.spec)]);
    }
    for it in &info.direct_counters {
        note("direct counter", &it.preamble, vec![format!("{:?}", it.spec)]);
    }
    for it in &info.direct_meters {
        note("direct meter", &it.preamble, vec![format!("{:?}", it.spec)]);
    }
    for it in &info.registers {
        note("register", &it.preamble, vec![format!("size {}", it.size)]);
    }
    for it in &info.digests {
        note("digest", &it.preamble, Vec::new());
    }

    facts
}
