//! A YAML or JSON tree that knows where its nodes are.

use std::path::Path;
use std::sync::Arc;

use serde_json::Value as Json;

use crate::Place;
use crate::place::TextStart;

/// The maps in which the CRDs keep a null, so that a forgotten value is refused rather than left out.
const MAPS_OF_VALUES: [&str; 5] = ["match", "params", "fields", "defines", "matchLabels"];

#[derive(Clone, Debug)]
pub struct Node {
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
    /// Every key has `text`.
    Map(Arc<[(Node, Node)]>),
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

    /// Each member's name, key and value.
    pub fn members(&self) -> impl Iterator<Item = (&str, &Self, &Self)> {
        let members = match &self.value {
            Value::Map(members) => &members[..],
            _ => &[],
        };
        members.iter().map(|(key, value)| (key.text().unwrap_or_default(), key, value))
    }

    /// A null counts as absent.
    pub fn get(&self, name: &str) -> Option<&Self> {
        self.members()
            .find(|(key, ..)| *key == name)
            .map(|(.., value)| value)
            .filter(|value| !matches!(value.value, Value::Null))
    }

    pub fn text_of(&self, name: &str) -> Option<&str> {
        self.get(name)?.text()
    }

    pub fn items_of(&self, name: &str) -> &[Self] {
        self.get(name).map_or(&[], Self::items)
    }

    /// Follows a path such as `spec.entries[2].match.hdr.ipv4.dst` as far as it goes, to a key and its value.
    pub fn follow(&self, path: &str) -> (&Self, &Self) {
        let (mut key, mut node, mut rest) = (self, self, path);
        while let Some(next) = node.step(rest.strip_prefix('.').unwrap_or(rest)) {
            (key, node, rest) = next;
        }
        (key, node)
    }

    fn step<'p>(&self, path: &'p str) -> Option<(&Self, &Self, &'p str)> {
        if let Some((index, rest)) = path.strip_prefix('[').and_then(|path| path.split_once(']')) {
            return self.items().get(index.parse::<usize>().ok()?).map(|item| (item, item, rest));
        }
        let steps =
            self.members().filter_map(|(name, key, value)| Some((key, value, path.strip_prefix(name)?)));
        steps
            .filter(|(.., rest)| rest.is_empty() || rest.starts_with(['.', '[']))
            .min_by_key(|(.., rest)| rest.len())
    }

    pub fn place(&self, path: &Arc<Path>) -> Place {
        Place { path: path.clone(), position: Some((self.line as usize, self.column as usize)) }
    }

    pub fn text_start(&self, path: &Arc<Path>) -> TextStart {
        TextStart(if matches!(self.value, Value::Block(_)) { self.place(path) } else { Place::file(path) })
    }

    /// What the API server would store for this node, which is the value of a member called `name`.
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
                .members()
                .filter(|(.., value)| !matches!(value.value, Value::Null) || MAPS_OF_VALUES.contains(&name))
                .map(|(name, _, value)| (name, value.to_json(name)))
                .collect(),
        }
    }
}
