//! A directed graph, and its text in DOT and in Mermaid.

use std::collections::BTreeMap;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum GraphFormat {
    Dot,
    Mermaid,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum NodeShape {
    Round,
    Box,
    Diamond,
}

pub type Node = usize;

#[derive(Default)]
pub struct Drawing {
    nodes: Vec<(NodeShape, String)>,
    /// The nodes that are drawn only once, by scope and label.
    shared: BTreeMap<(String, String), Node>,
    /// Parallel edges are drawn as one, with all their labels.
    edges: BTreeMap<(Node, Node), Vec<String>>,
}

impl Drawing {
    pub fn add(&mut self, shape: NodeShape, label: String) -> Node {
        self.nodes.push((shape, label));
        self.nodes.len() - 1
    }

    /// The node with this label in this scope, which is added on first use.
    pub fn shared(&mut self, shape: NodeShape, scope: &str, label: String) -> Node {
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

    pub fn render(&self, format: GraphFormat) -> String {
        let nodes = self.nodes.iter().enumerate().map(|(id, (shape, label))| {
            match (format, shape, format.quote(label)) {
                (GraphFormat::Dot, NodeShape::Round, label) => format!("n{id} [label={label}]"),
                (GraphFormat::Dot, NodeShape::Box, label) => format!("n{id} [label={label}, shape=box]"),
                (GraphFormat::Dot, NodeShape::Diamond, label) => {
                    format!("n{id} [label={label}, shape=diamond]")
                }
                (GraphFormat::Mermaid, NodeShape::Round, label) => format!("n{id}([{label}])"),
                (GraphFormat::Mermaid, NodeShape::Box, label) => format!("n{id}[{label}]"),
                (GraphFormat::Mermaid, NodeShape::Diamond, label) => format!("n{id}{{{label}}}"),
            }
        });

        let edges =
            self.edges.iter().map(|((from, to), labels)| match (format, format.quote(&labels.join("\n"))) {
                (GraphFormat::Dot, _) if labels.is_empty() => format!("n{from} -> n{to}"),
                (GraphFormat::Dot, label) => format!("n{from} -> n{to} [label={label}]"),
                (GraphFormat::Mermaid, _) if labels.is_empty() => format!("n{from} --> n{to}"),
                (GraphFormat::Mermaid, label) => format!("n{from} -->|{label}| n{to}"),
            });

        let body: String = nodes.chain(edges).map(|line| format!("  {line}\n")).collect();
        match format {
            GraphFormat::Dot => format!("digraph p4 {{\n{body}}}\n"),
            GraphFormat::Mermaid => format!("flowchart TD\n{body}"),
        }
    }
}

impl GraphFormat {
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
