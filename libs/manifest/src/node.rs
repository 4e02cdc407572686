//! A YAML or JSON tree that knows where its nodes are.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use serde::{Serialize, Serializer};
use serde_json::Value as Json;

use crate::Place;
use crate::place::TextStart;

/// The maps in which the CRDs keep a null, so that a forgotten value is refused rather than left out.
const MAPS_OF_VALUES: [&str; 5] = ["match", "params", "fields", "defines", "matchLabels"];

#[derive(Clone, Debug)]
pub struct Node {
    /// Zero in a node that stands for a whole file.
    pub line: u32,
    pub column: u32,
    pub value: Value,
}

#[derive(Clone, Debug)]
pub enum Value {
    Null,
    Bool(bool),
    Number(serde_json::Number),
    Text(Arc<str>),
    /// Bare digits after a leading zero, which kubectl reads as octal.
    Octal(Arc<str>),
    /// A key without quotes.
    BareKey(Arc<str>),
    /// A `|` scalar, whose lines are the file's. The node's position is that of its first line.
    Block(Arc<str>),
    List(Arc<[Node]>),
    /// Pairs of a key and a value. Every key is text.
    Map(Arc<[(Node, Node)]>),
}

/// One key of a map, and its value.
#[derive(Clone, Copy)]
pub struct MapEntry<'a> {
    /// The text of `key`.
    pub name: &'a str,
    pub key: &'a Node,
    pub value: &'a Node,
}

/// What a path leads to. An item of a list, like the root, is its own key.
#[derive(Clone, Copy)]
pub struct Found<'a> {
    pub key: &'a Node,
    pub value: &'a Node,
}

impl Node {
    pub fn text(&self) -> Option<&str> {
        match &self.value {
            Value::Text(text) | Value::Octal(text) | Value::BareKey(text) | Value::Block(text) => Some(text),
            _ => None,
        }
    }

    pub fn items(&self) -> &[Self] {
        match &self.value {
            Value::List(items) => items,
            _ => &[],
        }
    }

    /// A node that is not a map has none.
    pub fn entries(&self) -> impl Iterator<Item = MapEntry<'_>> {
        let pairs = match &self.value {
            Value::Map(pairs) => &pairs[..],
            _ => &[],
        };
        pairs.iter().map(|(key, value)| MapEntry { name: key.text().unwrap_or_default(), key, value })
    }

    /// A null counts as absent.
    pub fn get(&self, name: &str) -> Option<&Self> {
        let entry = self.entries().find(|entry| entry.name == name)?;
        Some(entry.value).filter(|value| !matches!(value.value, Value::Null))
    }

    pub fn text_of(&self, name: &str) -> Option<&str> {
        self.get(name)?.text()
    }

    pub fn items_of(&self, name: &str) -> &[Self] {
        self.get(name).map_or(&[], Self::items)
    }

    /// Follows a path such as `spec.entries[2].match.hdr.ipv4.dst` as far as it goes, to a key and its value.
    pub fn follow(&self, mut path: &str) -> Found<'_> {
        let mut found = Found { key: self, value: self };
        while let Some((next, rest)) = found.value.step(path.strip_prefix('.').unwrap_or(path)) {
            found = next;
            path = rest;
        }
        found
    }

    /// Follows the first index or key of `path`, and returns the rest of it.
    fn step<'p>(&self, path: &'p str) -> Option<(Found<'_>, &'p str)> {
        if let Some((index, rest)) = path.strip_prefix('[').and_then(|path| path.split_once(']')) {
            let item = self.items().get(index.parse::<usize>().ok()?)?;
            return Some((Found { key: item, value: item }, rest));
        }

        // A key may itself hold dots, as `hdr.ipv4.dst` does, so the longest one that matches is taken.
        self.entries()
            .filter_map(|MapEntry { name, key, value }| {
                Some((Found { key, value }, path.strip_prefix(name)?))
            })
            .filter(|(_, rest)| rest.is_empty() || rest.starts_with(['.', '[']))
            .min_by_key(|(_, rest)| rest.len())
    }

    pub fn place(&self, path: &Arc<Path>) -> Place {
        let position = (self.line > 0).then_some((self.line as usize, self.column as usize));
        Place { path: path.clone(), position }
    }

    pub fn text_start(&self, path: &Arc<Path>) -> TextStart {
        TextStart(if matches!(self.value, Value::Block(_)) { self.place(path) } else { Place::file(path) })
    }

    /// What the API server would store for this node, which is the value of the key `name`.
    pub fn to_json(&self, name: &str) -> Json {
        match &self.value {
            Value::Null => Json::Null,
            Value::Bool(truth) => (*truth).into(),
            Value::Number(number) => number.clone().into(),
            Value::Text(text) | Value::Octal(text) | Value::BareKey(text) | Value::Block(text) => {
                Json::from(&**text)
            }
            Value::List(items) => items.iter().map(|item| item.to_json("")).collect(),
            Value::Map(_) => self
                .entries()
                .filter(|entry| !matches!(entry.value.value, Value::Null) || MAPS_OF_VALUES.contains(&name))
                .map(|entry| (entry.name, entry.value.to_json(entry.name)))
                .collect(),
        }
    }
}

/// Unlike JSON values, this keeps the order of a map's keys.
impl Serialize for Node {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.value {
            Value::List(items) => serializer.collect_seq(items.iter()),
            Value::Map(_) => serializer.collect_map(self.entries().map(|entry| (entry.name, entry.value))),
            _ => self.to_json("").serialize(serializer),
        }
    }
}

/// Makes a map that is in no manifest, but stands for a line of another kind of file. Empty values are left out.
pub struct MapBuilder {
    pub line: u32,
    pairs: Vec<(Node, Node)>,
}

impl MapBuilder {
    pub fn at(line: u32) -> Self {
        Self { line, pairs: Vec::new() }
    }

    pub fn node(mut self, name: &str, value: Node) -> Self {
        self.pairs.push((Node { line: value.line, column: 1, value: Value::Text(name.into()) }, value));
        self
    }

    pub fn text(self, name: &str, text: &str) -> Self {
        self.value(name, Value::Text(text.into()))
    }

    /// A number if it prints as one that every tool keeps exact, and otherwise text.
    pub fn scalar(self, name: &str, value: impl Display) -> Self {
        let text = value.to_string();
        match text.parse::<u32>() {
            Ok(number) => self.value(name, Value::Number(number.into())),
            Err(_) => self.text(name, &text),
        }
    }

    pub fn optional(self, name: &str, value: Option<impl Display>) -> Self {
        value.into_iter().fold(self, |map, value| map.scalar(name, value))
    }

    pub fn map(self, name: &str, map: Option<Self>) -> Self {
        map.into_iter()
            .filter(|map| !map.pairs.is_empty())
            .fold(self, |outer, map| outer.node(name, map.end()))
    }

    pub fn list(self, name: &str, items: impl Iterator<Item = Self>) -> Self {
        let items: Arc<[Node]> = items.map(Self::end).collect();
        if items.is_empty() { self } else { self.value(name, Value::List(items)) }
    }

    pub fn end(self) -> Node {
        Node { line: self.line, column: 1, value: Value::Map(self.pairs.into()) }
    }

    fn value(self, name: &str, value: Value) -> Self {
        let node = Node { line: self.line, column: 1, value };
        self.node(name, node)
    }
}
