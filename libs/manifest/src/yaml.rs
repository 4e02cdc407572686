//! Builds trees from YAML or JSON text, typing bare scalars as kubectl does.
//!
//! ```text
//! yes, on, True    booleans, as in YAML 1.1
//! 0x1f, 1_000      numbers
//! 010              stays text, although kubectl would read 8, so that it can be refused or warned of
//! "yes", "10"      text, since they are quoted
//! ```

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use p4k_artifact::names::quote;
use serde_saphyr::granit_parser::{Event, Marker, Parser, ScalarStyle, ScanError};

use crate::node::{Node, Value};
use crate::{Finding, Place};

const MAX_DEPTH: usize = 64;
/// Bounds what aliases add to a file, against the "billion laughs". A node costs `NODE_COST` and its text's bytes.
const MAX_ALIASED: usize = 32 << 20;
const NODE_COST: usize = 16;

/// A finished node, with what it costs once its aliases are expanded.
#[derive(Clone)]
struct Measured {
    node: Node,
    cost: usize,
    depth: usize,
}

/// A list or a map whose end has not been reached. A map's children are keys and values in turn.
struct OpenCollection {
    start: Marker,
    anchor: usize,
    is_map: bool,
    children: Vec<Node>,
    cost: usize,
    depth: usize,
}

/// The documents of a file, empty ones left out.
pub fn parse(path: &Arc<Path>, text: &str) -> Result<Vec<Node>, Finding> {
    // Concatenated files may each start with a byte-order mark.
    let text = text.replace("\n\u{feff}", "\n");
    parse_yaml(path, &text).or_else(|error| parse_yaml(path, &joined_json(&text).ok_or(error)?))
}

fn parse_yaml(path: &Arc<Path>, text: &str) -> Result<Vec<Node>, Finding> {
    let mut documents = Vec::new();
    let mut open = Vec::<OpenCollection>::new();
    let mut anchors = HashMap::new();
    let mut aliased_cost = 0;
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
                    ScalarStyle::Plain { .. } if !is_string => node(&span.start, plain_scalar(&value)),
                    ScalarStyle::Literal { .. } => block(&span.start, &value, &lines),
                    _ => node(&span.start, Value::Text((*value).into())),
                };
                (Measured { node, cost: NODE_COST + value.len(), depth: 0 }, anchor_id)
            }
            Event::SequenceStart { anchor_id: anchor, .. }
            | Event::MappingStart { anchor_id: anchor, .. } => {
                let is_map = matches!(event, Event::MappingStart { .. });
                open.push(OpenCollection {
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
                let Some(OpenCollection { start, anchor, is_map, children, cost, depth }) = open.pop() else {
                    continue;
                };
                let value = if is_map { map(path, children)? } else { Value::List(children.into()) };
                (Measured { node: node(&start, value), cost, depth: depth + 1 }, anchor)
            }
            Event::Alias { anchor_id, .. } => {
                let target: &Measured = anchors
                    .get(&anchor_id)
                    .ok_or_else(|| refuse("an alias cannot be inside its own anchor"))?;
                aliased_cost += target.cost;
                if aliased_cost > MAX_ALIASED {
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
                parent.cost += finished.cost;
                parent.depth = parent.depth.max(finished.depth);
                parent.children.push(finished.node);
            }
            None if matches!(finished.node.value, Value::Null) => {}
            None => documents.push(finished.node),
        }
    }
    Ok(documents)
}

/// Looks first for a no-break space or a tab nearby. They are invisible, and the parser tends to blame another line.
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

/// A `|` scalar. It is plain text if its lines cannot be found in the file.
fn block(start: &Marker, text: &str, lines: &[&str]) -> Node {
    match find_block(start, text, lines) {
        Some((line, indent)) => {
            Node { line: line as u32 + 1, column: indent as u32 + 1, value: Value::Block(text.into()) }
        }
        None => node(start, Value::Text(text.into())),
    }
}

/// The index of a block's first line in the file, and its indentation. It searches near `start` for the first of the
/// block's lines that is not blank.
fn find_block(start: &Marker, text: &str, lines: &[&str]) -> Option<(usize, usize)> {
    let (blanks, first) = text.lines().enumerate().find(|(_, line)| !line.trim().is_empty())?;
    let indent = |at: usize| lines.get(at)?.strip_suffix(first).filter(|indent| indent.trim().is_empty());

    let mut nearby = start.line().saturating_sub(1)..=start.line() + blanks;
    nearby.find_map(|at| Some((at.checked_sub(blanks)?, indent(at)?.len())))
}

/// Pairs keys with values. A key that `<<` merges in never replaces the map's own, or one that was merged earlier.
fn map(path: &Arc<Path>, children: Vec<Node>) -> Result<Value, Finding> {
    let mut pairs = Vec::new();
    let mut merged = Vec::new();
    let mut names = HashSet::new();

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
            Some(_) => pairs.push((key.clone(), value.clone())),
        }
    }

    for source in merged {
        if !matches!(source.value, Value::Map(_)) {
            return Err(source.place(path).says("`<<` merges only maps"));
        }
        let fresh = source.entries().filter(|entry| names.insert(entry.name));
        pairs.extend(fresh.map(|entry| (entry.key.clone(), entry.value.clone())));
    }
    Ok(Value::Map(pairs.into()))
}

/// kubectl follows YAML 1.1.
pub fn boolean(text: &str) -> Option<bool> {
    match text {
        "true" | "True" | "TRUE" | "yes" | "Yes" | "YES" | "y" | "Y" | "on" | "On" | "ON" => Some(true),
        "false" | "False" | "FALSE" | "no" | "No" | "NO" | "n" | "N" | "off" | "Off" | "OFF" => Some(false),
        _ => None,
    }
}

fn plain_scalar(text: &str) -> Value {
    if matches!(text, "" | "~" | "null" | "Null" | "NULL") {
        Value::Null
    } else if let Some(truth) = boolean(text) {
        Value::Bool(truth)
    } else if let Some(number) = number(text) {
        Value::Number(number)
    } else if is_octal(text) {
        Value::Octal(text.into())
    } else {
        Value::Text(text.into())
    }
}

/// Whether reading it as octal gives another number than reading it as decimal does.
fn is_octal(text: &str) -> bool {
    text.starts_with('0') && u64::from_str_radix(text, 8).is_ok_and(|number| number > 7)
}

/// Rewrites a sequence of JSON objects, as `jq` prints them, as one list with the same line numbers.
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

/// kubectl would read `010` as 8. It is not a number here, so that the field which gets it can refuse it.
fn number(text: &str) -> Option<serde_json::Number> {
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    if !unsigned.starts_with(|c: char| c.is_ascii_digit()) {
        return None;
    }

    let negative = text.starts_with('-');
    let digits = unsigned.replace('_', "").to_ascii_lowercase();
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
