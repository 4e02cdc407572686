//! Reads the runtime JSON of p4lang/tutorials, whose entries are P4Runtime's: the higher priority wins.

use p4k_artifact::interface::{Field, FieldKind, Key, MatchKind, Table};
use p4k_artifact::names::{self, quote};
use p4k_artifact::state::{ActionCall, Match, Target};
use p4k_artifact::{Interface, Value};

use super::config::{CloneSession, Config, Entry, Lined, MulticastNode};
use super::json::JsonFile;
use super::values::{self, MatchText};
use crate::node::{self, MapEntry, Node};
use crate::{Finding, Manifests};

type ReadItem = fn(&JsonFile, &Node, &Interface, &mut Config) -> Result<(), Finding>;

/// Each list of the file, with the fields of its items.
const LISTS: [(&str, &[&str], ReadItem); 3] = [
    (
        "table_entries",
        &["table", "match", "priority", "default_action", "action_name", "action_params"],
        table_entry,
    ),
    ("multicast_group_entries", &["multicast_group_id", "replicas"], multicast_group),
    ("clone_session_entries", &["clone_session_id", "replicas", "packet_length_bytes"], clone_session),
];
/// These name what p4c has built, which p4k has no need of.
const BUILD_FIELDS: [&str; 3] = ["target", "p4info", "bmv2_json"];

/// Adds the errors of single items to `found`. An unknown field is one, since a misspelt `match` would match all.
pub fn read(file: &JsonFile, interface: &Interface, found: &mut Manifests) -> Result<Config, Finding> {
    let fields: Vec<&str> = LISTS.iter().map(|(name, ..)| *name).chain(BUILD_FIELDS).collect();
    found.errors.extend(file.unknown_keys(&file.root, &fields));

    let mut config = Config::default();
    for (name, fields, read_item) in LISTS {
        for item in file.list(&file.root, name)? {
            let unknown = file.unknown_keys(item, fields).into_iter().next();
            found.errors.extend(unknown.or_else(|| read_item(file, item, interface, &mut config).err()));
        }
    }
    Ok(config)
}

fn table_entry(
    file: &JsonFile,
    item: &Node,
    interface: &Interface,
    config: &mut Config,
) -> Result<(), Finding> {
    let name = file.required(item, "table")?;
    let (id, table) =
        values::find_table(interface, file.text(name)?).map_err(|error| file.says(name, error))?;
    let target = Target::Action(call(file, item, table)?);
    let state = config.tables.entry(id).or_default();

    if is_default(file, item)? {
        if !file.object(item, "match")?.is_empty() {
            return Err(file.says(item, "a default action has no `match`"));
        }
        state.default = Some(Lined { line: item.line, item: target });
        return Ok(());
    }

    let priority = item.get("priority").map(|priority| file.number(priority)).transpose()?;
    let entry = Entry { key: key(file, item, table)?, priority, target, meter: None, idle_timeout_ms: None };
    state.entries.add(Lined { line: item.line, item: entry });
    Ok(())
}

fn is_default(file: &JsonFile, item: &Node) -> Result<bool, Finding> {
    match item.get("default_action") {
        None => Ok(false),
        Some(Node { value: node::Value::Bool(truth), .. }) => Ok(*truth),
        Some(other) => Err(file.says(other, "`default_action` must be true or false")),
    }
}

fn call(file: &JsonFile, item: &Node, table: &Table) -> Result<ActionCall, Finding> {
    let name = file.required(item, "action_name")?;
    let (id, action) =
        values::find_action(table, file.text(name)?).map_err(|error| file.says(name, error))?;
    let given = in_order(file, "parameter", file.object(item, "action_params")?, action.params.iter())?;

    let mut params = Vec::new();
    for (param, given) in action.params.iter().zip(given) {
        let missing = || file.says(item, format_args!("the parameter `{}` is missing", param.name));
        params.push(value(file, param, given.ok_or_else(missing)?)?);
    }
    Ok(ActionCall { action: id, params })
}

fn key(file: &JsonFile, item: &Node, table: &Table) -> Result<Vec<Match>, Finding> {
    let given = in_order(file, "key", file.object(item, "match")?, table.keys.iter().map(|key| &key.field))?;

    let read = |(key, given): (&Key, Option<&Node>)| match given {
        Some(given) => matched(file, key, given),
        None => key
            .wildcard()
            .ok_or_else(|| file.says(item, format_args!("the exact key `{}` is missing", key.field.name))),
    };
    table.keys.iter().zip(given).map(read).collect()
}

/// What a pair means depends on the key's match kind.
fn matched(file: &JsonFile, key: &Key, given: &Node) -> Result<Match, Finding> {
    let [first, second] = given.items() else { return Ok(key.exactly(value(file, &key.field, given)?)) };
    let first = &file.scalar(first)?;
    let second = &file.scalar(second)?;

    let text = match key.kind {
        MatchKind::Lpm => MatchText::Prefix { value: first, length: second },
        MatchKind::Ternary | MatchKind::Optional => MatchText::Masked { value: first, mask: second },
        MatchKind::Range => MatchText::Range { low: first, high: second },
        MatchKind::Exact => {
            return Err(file.says(given, format_args!("`{}` is exact, and takes one value", key.field.name)));
        }
    };
    values::matched(key, text).map_err(|error| file.says(given, format_args!("{}: {error}", key.field.name)))
}

/// A value may be alone in a list, and a negative one stands for its two's complement.
fn value(file: &JsonFile, field: &Field, given: &Node) -> Result<Value, Finding> {
    let text = file.scalar(if let [only] = given.items() { only } else { given })?;
    let value = match text.starts_with('-') {
        true => Field { kind: FieldKind::Signed, ..field.clone() }.parse(&text),
        false => values::value(field, &text),
    };
    value.map_err(|error| file.says(given, format_args!("{}: {error}", field.name)))
}

/// Puts named values into the order of `fields`.
fn in_order<'a, 'n>(
    file: &JsonFile,
    what: &'static str,
    given: Vec<MapEntry<'n>>,
    fields: impl Iterator<Item = &'a Field> + Clone,
) -> Result<Vec<Option<&'n Node>>, Finding> {
    let mut ordered = vec![None; fields.clone().count()];
    for MapEntry { name, key, value } in given {
        let position = names::find(what, name, fields.clone().map(|field| &*field.name));
        if ordered[position.map_err(|error| file.says(key, error))?].replace(value).is_some() {
            return Err(file.says(key, format_args!("the {what} {} is given twice", quote(name))));
        }
    }
    Ok(ordered)
}

fn multicast_group(file: &JsonFile, item: &Node, _: &Interface, config: &mut Config) -> Result<(), Finding> {
    let id = file.number(file.required(item, "multicast_group_id")?)?;
    let handles = replicas(file, item)?.into_iter().map(|node| config.nodes.add(node)).collect();

    let first = config.multicast_groups.insert(id, Lined { line: item.line, item: handles });
    first.map_or(Ok(()), |first| Err(file.says(item, format_args!("line {} has the same id", first.line))))
}

fn clone_session(file: &JsonFile, item: &Node, _: &Interface, config: &mut Config) -> Result<(), Finding> {
    let id = file.number(file.required(item, "clone_session_id")?)?;
    let truncate_bytes = item.get("packet_length_bytes").map_or(Ok(0), |bytes| file.number(bytes))?;
    let session = CloneSession { nodes: replicas(file, item)?, group: None, truncate_bytes };

    let first = config.clone_sessions.insert(id, Lined { line: item.line, item: session });
    first.map_or(Ok(()), |first| Err(file.says(item, format_args!("line {} has the same id", first.line))))
}

fn replicas(file: &JsonFile, item: &Node) -> Result<Vec<MulticastNode>, Finding> {
    let mut nodes = Vec::new();
    for replica in file.list(item, "replicas")? {
        file.unknown_keys(replica, &["egress_port", "instance"]).into_iter().next().map_or(Ok(()), Err)?;
        let port = file.number(file.required(replica, "egress_port")?)?;
        let instance = replica.get("instance").map_or(Ok(0), |instance| file.number(instance))?;
        nodes.push(MulticastNode { instance, ports: vec![port] });
    }
    Ok(nodes)
}
