//! A directed graph, and its text in DOT and in Mermaid.

use std::collections::BTreeMap;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Dot,
    Mermaid,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shape {
    Round,
    Box,
    Diamond,
}

pub type Node = usize;

#[derive(Default)]
pub struct Drawing {
    nodes: Vec<(Shape, String)>,
    /// The nodes that are drawn only once, by scope and label.
    shared: BTreeMap<(String, String), Node>,
    /// Parallel edges are drawn as one, with all their labels.
    edges: BTreeMap<(Node, Node), Vec<String>>,
}

impl Drawing {
    pub fn add(&mut self, shape: Shape, label: String) -> Node {
        self.nodes.push((shape, label));
        self.nodes.len() - 1
    }

    /// The node with this label in this scope, which is added on first use.
    pub fn shared(&mut self, shape: Shape, scope: &str, label: String) -> Node {
        let key = (scope.to_owned(), label.clone());
        let node = self.shared.get(&key).copied().unwrap_or_else(|| self.add(shape, label));
        self.shared.insert(key, node);
        node
    }

    pub fn connect(&mut self, from: Node, to: Node, label: String) {
        let labels = self.edges.entry((from, to)).or_default();
        if !label.is_empty() && !labels.contains(&label) {
            labels.push(label);
        }
    }

    pub fn render(&self, format: Format) -> String {
        let nodes = self.nodes.iter().enumerate().map(|(id, (shape, label))| {
            match (format, shape, format.quote(label)) {
                (Format::Dot, Shape::Round, label) => format!("n{id} [label={label}]"),
                (Format::Dot, Shape::Box, label) => format!("n{id} [label={label}, shape=box]"),
                (Format::Dot, Shape::Diamond, label) => format!("n{id} [label={label}, shape=diamond]"),
                (Format::Mermaid, Shape::Round, label) => format!("n{id}([{label}])"),
                (Format::Mermaid, Shape::Box, label) => format!("n{id}[{label}]"),
                (Format::Mermaid, Shape::Diamond, label) => format!("n{id}{{{label}}}"),
            }
        });

        let edges =
            self.edges.iter().map(|((from, to), labels)| match (format, format.quote(&labels.join("\n"))) {
                (Format::Dot, _) if labels.is_empty() => format!("n{from} -> n{to}"),
                (Format::Dot, label) => format!("n{from} -> n{to} [label={label}]"),
                (Format::Mermaid, _) if labels.is_empty() => format!("n{from} --> n{to}"),
                (Format::Mermaid, label) => format!("n{from} -->|{label}| n{to}"),
            });

        let body: String = nodes.chain(edges).map(|line| format!("  {line}\n")).collect();
        match format {
            Format::Dot => format!("digraph p4 {{\n{body}}}\n"),
            Format::Mermaid => format!("flowchart TD\n{body}"),
        }
    }
}

impl Format {
    fn quote(self, text: &str) -> String {
        let escape = |c: char| match (self, c) {
            (Self::Dot, '"' | '\\') => format!("\\{c}"),
            (Self::Dot, '\n') => "\\n".into(),
            (Self::Mermaid, '\n') => "<br>".into(),
            (Self::Mermaid, '"' | '#' | '<' | '>' | '&' | '`' | '|' | '$') => format!("#{};", c as u32),
            _ => c.into(),
        };

        format!("\"{}\"", String::from_iter(text.chars().map(escape)))
    }
}
