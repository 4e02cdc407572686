//! Names, values and matches as bmv2 takes them, which is more leniently than a resource does.

use p4k_artifact::interface::{Action, Field, FieldKind, Key, Table, TableRole};
use p4k_artifact::names::{self, NameError};
use p4k_artifact::state::Match;
use p4k_artifact::{ActionId, Interface, TableId, Value, ValueError};

/// A match in any of its forms, whose parts are yet to be read.
#[derive(Clone, Copy)]
pub enum MatchText<'a> {
    Single(&'a str),
    Prefix { value: &'a str, length: &'a str },
    Masked { value: &'a str, mask: &'a str },
    Range { low: &'a str, high: &'a str },
}

/// The position and the item that `name` means, in full or as a suffix.
pub fn find<'a, T>(
    what: &'static str,
    name: &str,
    items: &'a [T],
    name_of: fn(&T) -> &str,
) -> Result<(u32, &'a T), NameError> {
    let position = names::find(what, name, items.iter().map(name_of))?;
    Ok((position as u32, &items[position]))
}

pub fn find_table<'a>(interface: &'a Interface, name: &str) -> Result<(TableId, &'a Table), NameError> {
    find_among(interface, "table", name, |role| role != TableRole::ValueSet)
}

pub fn find_value_set<'a>(interface: &'a Interface, name: &str) -> Result<(TableId, &'a Table), NameError> {
    find_among(interface, "value set", name, |role| role == TableRole::ValueSet)
}

fn find_among<'a>(
    interface: &'a Interface,
    what: &'static str,
    name: &str,
    has_role: fn(TableRole) -> bool,
) -> Result<(TableId, &'a Table), NameError> {
    let tables: Vec<_> = (0..).zip(&interface.tables).filter(|(_, table)| has_role(table.role)).collect();
    let (id, table) = tables[names::find(what, name, tables.iter().map(|(_, table)| &*table.name))?];
    Ok((TableId(id), table))
}

pub fn find_action<'a>(table: &'a Table, name: &str) -> Result<(ActionId, &'a Action), NameError> {
    find("action", name, &table.actions, |action| &action.name).map(|(id, action)| (ActionId(id), action))
}

/// bmv2 knows only bits, so a signed field takes the unsigned number of its bits too.
pub fn value(field: &Field, text: &str) -> Result<Value, ValueError> {
    field.parse(text).or_else(|error| unsigned(field.width).parse(text).map_err(|_| error))
}

/// Bits beyond a prefix or a mask are ignored.
pub fn matched(key: &Key, text: MatchText) -> Result<Match, ValueError> {
    let field = &key.field;
    let canonical = match text {
        MatchText::Single(single) => return Ok(key.exactly(value(field, single)?)),
        MatchText::Prefix { value: address, length } => {
            let bits = length.parse::<u32>().ok().filter(|bits| *bits <= field.width);
            let bits =
                bits.ok_or_else(|| ValueError::PrefixLength { text: length.into(), width: field.width })?;
            let host_bits = field.width - bits;
            format!("{}/{bits}", field.print(&Value(value(field, address)?.0 >> host_bits << host_bits)))
        }
        MatchText::Masked { value: bits, mask } => {
            // A mask is often written in whole bytes, such as 0xffff for a port of 9 bits.
            let mask = value(field, mask)
                .or_else(|error| unsigned(field.width.next_multiple_of(8)).parse(mask).map_err(|_| error))?;
            let mask = Value(mask.0 & Value::ones(field.width).0);
            format!("{}&&&{}", field.print(&Value(value(field, bits)?.0 & &mask.0)), field.print(&mask))
        }
        MatchText::Range { low, high } => {
            format!("{}..{}", field.print(&value(field, low)?), field.print(&value(field, high)?))
        }
    };
    key.parse(&canonical)
}

pub fn unsigned(width: u32) -> Field {
    Field { name: String::new(), width, kind: FieldKind::Unsigned, type_name: None }
}

/// Names for a message, such as `2 keys (dst, port)`.
pub fn counted<'a>(noun: &str, fields: impl Iterator<Item = &'a Field>) -> String {
    let names: Vec<&str> = fields.map(|field| &*field.name).collect();
    match names[..] {
        [] => format!("no {noun}"),
        [only] => format!("1 {noun} ({only})"),
        _ => format!("{} {noun}s ({})", names.len(), names.join(", ")),
    }
}
