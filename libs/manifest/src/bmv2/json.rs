//! A JSON file whose values are read with errors that say where they are.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use p4k_artifact::names::NameError;

use crate::node::{MapEntry, Node, Value};
use crate::{Finding, Place, yaml};

pub struct JsonFile<'a> {
    pub path: Arc<Path>,
    /// A map.
    pub root: Node,
    text: &'a str,
}

impl<'a> JsonFile<'a> {
    pub fn parse(path: Arc<Path>, text: &'a str) -> Result<Self, Finding> {
        // The YAML parser gives positions, but would accept much that is not JSON.
        if let Err(error) = serde_json::from_str::<serde_json::Value>(text) {
            let message = error.to_string();
            let line = text.lines().nth(error.line().saturating_sub(1)).unwrap_or_default();
            let cause = match line.trim_start().starts_with(['/', '#']) {
                true => "it cannot have comments",
                false => message.split(" at line ").next().unwrap_or_default(),
            };
            let place = Place { path, position: Some((error.line().max(1), error.column().max(1))) };
            return Err(place.says(format_args!("invalid JSON: {cause}")));
        }

        match yaml::parse(&path, &text.replace('\t', " "))?.pop() {
            Some(root @ Node { value: Value::Map(_), .. }) => Ok(Self { path, root, text }),
            _ => Err(Place::file(&path).says("the file must hold one JSON object")),
        }
    }

    pub fn says(&self, node: &Node, message: impl Display) -> Finding {
        node.place(&self.path).says(message)
    }

    pub fn required<'n>(&self, map: &'n Node, name: &str) -> Result<&'n Node, Finding> {
        map.get(name).ok_or_else(|| self.says(map, format_args!("`{name}` is missing")))
    }

    /// The entries of the object that is the value of `name`, if there is one.
    pub fn object<'n>(&self, map: &'n Node, name: &str) -> Result<Vec<MapEntry<'n>>, Finding> {
        match map.get(name) {
            None => Ok(Vec::new()),
            Some(node @ Node { value: Value::Map(_), .. }) => Ok(node.entries().collect()),
            Some(other) => Err(self.says(other, format_args!("`{name}` must be an object"))),
        }
    }

    /// The items of the list that is the value of `name`, if there is one.
    pub fn list<'n>(&self, map: &'n Node, name: &str) -> Result<&'n [Node], Finding> {
        match map.get(name) {
            None => Ok(&[]),
            Some(Node { value: Value::List(items), .. }) => Ok(items),
            Some(other) => Err(self.says(other, format_args!("`{name}` must be a list"))),
        }
    }

    pub fn text<'n>(&self, node: &'n Node) -> Result<&'n str, Finding> {
        match node.text() {
            None => Err(self.says(node, "this must be a string")),
            Some(text) if text.contains('\0') => Err(self.says(node, "a string cannot hold a NUL character")),
            Some(text) => Ok(text),
        }
    }

    /// A string's contents, or a number or a boolean as it is written.
    pub fn scalar(&self, node: &Node) -> Result<String, Finding> {
        match &node.value {
            Value::Bool(truth) => Ok(truth.to_string()),
            Value::Number(number) if number.is_f64() => Ok(self.spelling(node)),
            Value::Number(number) => Ok(number.to_string()),
            _ => node
                .text()
                .map(String::from)
                .ok_or_else(|| self.says(node, "this must be a number or a string")),
        }
    }

    /// A whole number, bare or quoted.
    pub fn number(&self, node: &Node) -> Result<u32, Finding> {
        let number = self.scalar(node).ok().and_then(|text| text.trim().parse().ok());
        number.ok_or_else(|| {
            self.says(node, format_args!("this must be a whole number from 0 to {}", u32::MAX))
        })
    }

    /// A finding for each key of `map` that is not among `valid`. Keys that are comments by convention are fine.
    pub fn unknown_keys(&self, map: &Node, valid: &[&str]) -> Vec<Finding> {
        let is_comment =
            |name: &str| name.starts_with(['_', '#', '/']) || name.to_lowercase().contains("comment");
        let unknown = map.entries().filter(|entry| !valid.contains(&entry.name) && !is_comment(entry.name));

        let finding = |entry: MapEntry| {
            self.says(entry.key, NameError::unknown("field", entry.name, valid.iter().copied()))
        };
        unknown.map(finding).collect()
    }

    /// The tree rounds a number beyond 64 bits, such as an IPv6 address, so this goes back to the text.
    fn spelling(&self, number: &Node) -> String {
        let line = self.text.lines().nth(number.line as usize - 1).unwrap_or_default();
        let rest = line.chars().skip(number.column as usize - 1);
        rest.take_while(|c| c.is_ascii_alphanumeric() || "+-.".contains(*c)).collect()
    }
}
