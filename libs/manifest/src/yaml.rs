//! Builds trees from YAML or JSON text, typing bare scalars as kubectl does.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use p4k_artifact::names::quote;
use serde_saphyr::granit_parser::{Event, Marker, Parser, ScalarStyle, ScanError};

use crate::node::{Node, Value};
use crate::{Finding, Place};

const MAX_DEPTH: usize = 64;
/// Bounds what aliases add to a file, counting each node and each byte of text.
const MAX_ALIASED: usize = 32 << 20;
const NODE_COST: usize = 16;

/// A finished node, with what it costs once its aliases are expanded.
#[derive(Clone)]
struct Measured {
    node: Node,
    cost: usize,
    depth: usize,
}

struct Open {
    start: Marker,
    anchor: usize,
    is_map: bool,
    children: Vec<Node>,
    cost: usize,
    depth: usize,
}

/// The documents of a file, empty ones left out.
pub fn parse(path: &Arc<Path>, text: &str) -> Result<Vec<Node>, Finding> {
    // Files that were joined may each have brought a byte-order mark.
    let text = text.replace("\n\u{feff}", "\n");
    parse_yaml(path, &text).or_else(|error| parse_yaml(path, &joined_json(&text).ok_or(error)?))
}

fn parse_yaml(path: &Arc<Path>, text: &str) -> Result<Vec<Node>, Finding> {
    let (mut documents, mut open, mut anchors, mut aliased) =
        (Vec::new(), Vec::<Open>::new(), HashMap::new(), 0);
    let lines: Vec<&str> = text.lines().collect();
    for event in Parser::new_from_str(text) {
        let (event, span) = event.map_err(|error| syntax_error(path, &error, &lines))?;
        let refuse = |message: &str| at(path, &span.start).says(message);
        let (finished, anchor) = match event {
            Event::Scalar { value, style, anchor_id, tag, .. } => {
                let is_key =
                    open.last().is_some_and(|parent| parent.is_map && parent.children.len() % 2 == 0);
                let is_string = tag.is_some_and(|tag| tag.is_yaml_core_schema_tag("str"));
                let node = match style {
                    ScalarStyle::Plain { .. } if is_key => node(&span.start, Value::BareKey((*value).into())),
                    ScalarStyle::Plain { .. } if !is_string => node(&span.start, typed(&value)),
                    ScalarStyle::Literal { .. } => block(&span.start, &value, &lines),
                    _ => node(&span.start, Value::Text((*value).into())),
                };
                (Measured { node, cost: NODE_COST + value.len(), depth: 0 }, anchor_id)
            }
            Event::SequenceStart { anchor_id: anchor, .. }
            | Event::MappingStart { anchor_id: anchor, .. } => {
                let is_map = matches!(event, Event::MappingStart { .. });
                open.push(Open {
                    start: span.start,
                    anchor,
                    is_map,
                    children: Vec::new(),
                    cost: NODE_COST,
                    depth: 0,
                });
                continue;
            }
            Event::SequenceEnd { .. } | Event::MappingEnd { .. } => {
                let Some(Open { start, anchor, is_map, children, cost, depth }) = open.pop() else {
                    continue;
                };
                let value = if is_map { map(path, children)? } else { Value::List(children.into()) };
                (Measured { node: node(&start, value), cost, depth: depth + 1 }, anchor)
            }
            Event::Alias { anchor_id, .. } => {
                let target: &Measured = anchors
                    .get(&anchor_id)
                    .ok_or_else(|| refuse("an alias cannot be inside its own anchor"))?;
                aliased += target.cost;
                if aliased > MAX_ALIASED {
                    return Err(refuse(&format!("aliases expand to more than {} MiB", MAX_ALIASED >> 20)));
                }
                (target.clone(), 0)
            }
            _ => continue,
        };
        if open.len() + finished.depth > MAX_DEPTH {
            return Err(refuse(&format!("the document is nested more than {MAX_DEPTH} deep")));
        }
        if anchor != 0 {
            anchors.insert(anchor, finished.clone());
        }
        match open.last_mut() {
            Some(parent) => {
                (parent.cost, parent.depth) = (parent.cost + finished.cost, parent.depth.max(finished.depth));
                parent.children.push(finished.node);
            }
            None if matches!(finished.node.value, Value::Null) => {}
            None => documents.push(finished.node),
        }
    }
    Ok(documents)
}

/// Looks for an invisible cause first, which the parser tends to blame on the line before or after.
fn syntax_error(path: &Arc<Path>, error: &ScanError, lines: &[&str]) -> Finding {
    let nearby = lines.iter().enumerate().skip(error.marker().line().saturating_sub(2)).take(3);
    for (row, line) in nearby {
        let found = match line.chars().position(|c| c == '\u{a0}') {
            Some(column) => Some((column, "a no-break space is not a space in YAML; replace it")),
            None if line.trim_start_matches(' ').starts_with('\t') && error.info().contains("tab") => {
                Some((0, "YAML cannot be indented with tabs; use spaces"))
            }
            None => None,
        };
        if let Some((column, cause)) = found {
            return Place { path: path.clone(), position: Some((row + 1, column + 1)) }.says(cause);
        }
    }
    at(path, error.marker()).says(format_args!("invalid YAML: {}", error.info()))
}

fn at(path: &Arc<Path>, marker: &Marker) -> Place {
    node(marker, Value::Null).place(path)
}

fn node(start: &Marker, value: Value) -> Node {
    Node { line: start.line() as u32, column: start.col() as u32 + 1, value }
}

/// Finds a block's first line in the file by the first of its lines that is not blank.
fn block(start: &Marker, text: &str, lines: &[&str]) -> Node {
    let found =
        text.lines().enumerate().find(|(_, line)| !line.trim().is_empty()).and_then(|(blanks, first)| {
            let indent =
                |at: usize| lines.get(at)?.strip_suffix(first).filter(|indent| indent.trim().is_empty());
            let near = start.line().saturating_sub(1)..=start.line() + blanks;
            near.into_iter().find_map(|at| Some((at.checked_sub(blanks)?, indent(at)?.len())))
        });
    match found {
        Some((line, indent)) => {
            Node { line: line as u32 + 1, column: indent as u32 + 1, value: Value::Block(text.into()) }
        }
        None => node(start, Value::Text(text.into())),
    }
}

/// Pairs keys with values. Members that `<<` merges in yield to the map's own, and to earlier ones.
fn map(path: &Arc<Path>, children: Vec<Node>) -> Result<Value, Finding> {
    let (mut members, mut merged, mut names) = (Vec::new(), Vec::new(), HashSet::new());
    for [key, value] in children.as_chunks().0 {
        match key.text() {
            None => {
                return Err(key
                    .place(path)
                    .says("a key must be text; quote a value that starts with { or ["));
            }
            Some("<<") if matches!(value.value, Value::List(_)) => merged.extend(value.items()),
            Some("<<") => merged.push(value),
            Some(name) if !names.insert(name) => {
                return Err(key.place(path).says(format_args!("{} appears twice", quote(name))));
            }
            Some(_) => members.push((key.clone(), value.clone())),
        }
    }
    for source in merged {
        if !matches!(source.value, Value::Map(_)) {
            return Err(source.place(path).says("`<<` merges only maps"));
        }
        let fresh = source.members().filter(|(name, ..)| names.insert(name));
        members.extend(fresh.map(|(_, key, value)| (key.clone(), value.clone())));
    }
    Ok(Value::Map(members.into()))
}

/// kubectl follows YAML 1.1.
pub fn boolean(text: &str) -> Option<bool> {
    match text {
        "true" | "True" | "TRUE" | "yes" | "Yes" | "YES" | "y" | "Y" | "on" | "On" | "ON" => Some(true),
        "false" | "False" | "FALSE" | "no" | "No" | "NO" | "n" | "N" | "off" | "Off" | "OFF" => Some(false),
        _ => None,
    }
}

fn typed(text: &str) -> Value {
    match text {
        "" | "~" | "null" | "Null" | "NULL" => Value::Null,
        _ => {
            boolean(text).map(Value::Bool).or_else(|| number(text).map(Value::Number)).unwrap_or_else(|| {
                if is_octal(text) { Value::Octal(text.into()) } else { Value::Text(text.into()) }
            })
        }
    }
}

/// Whether reading it as octal gives another number than reading it as decimal does.
fn is_octal(text: &str) -> bool {
    text.starts_with('0') && u64::from_str_radix(text, 8).is_ok_and(|number| number > 7)
}

/// JSON objects that follow one another, as `jq` writes them, as one list on the same lines.
fn joined_json(text: &str) -> Option<String> {
    let mut stream = serde_json::Deserializer::from_str(text).into_iter::<serde_json::Map<_, _>>();
    let mut parts = Vec::new();
    let mut start = 0;
    while let Some(object) = stream.next() {
        object.ok()?;
        parts.push(&text[start..stream.byte_offset()]);
        start = stream.byte_offset();
    }
    (parts.len() > 1).then(|| format!("[{}]", parts.join(",")))
}

/// kubectl would read `010` as 8. It stays text here, for the field that gets it to refuse.
fn number(text: &str) -> Option<serde_json::Number> {
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    if !unsigned.starts_with(|c: char| c.is_ascii_digit()) {
        return None;
    }
    let (negative, digits) = (text.starts_with('-'), unsigned.replace('_', "").to_ascii_lowercase());
    let magnitude = match digits.split_at_checked(2) {
        Some(("0x", digits)) => u64::from_str_radix(digits, 16),
        Some(("0o", digits)) => u64::from_str_radix(digits, 8),
        Some(("0b", digits)) => u64::from_str_radix(digits, 2),
        Some(_) if digits.starts_with('0') && !digits.starts_with("0.") => return None,
        _ => digits.parse(),
    };
    match magnitude {
        Ok(magnitude) if negative => 0i64.checked_sub_unsigned(magnitude).map(Into::into),
        Ok(magnitude) => Some(magnitude.into()),
        Err(_) => serde_json::Number::from_f64(text.replace('_', "").parse().ok()?),
    }
}
