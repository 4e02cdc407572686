//! Draws a program's parser states, its tables, the branches that lead to them, and its verdicts.
//!
//! The walk carries the edges that have a source but no target yet. Each statement that is drawn becomes their
//! target, and leaves new ones:
//!
//! ```text
//! statement            open edges after it
//! if (valid) {         (valid, "yes")
//!     acl.apply();     (acl, "allow"), (acl, "deny")
//! }                    (acl, "allow"), (acl, "deny"), (valid, "no")
//! ```

use std::collections::{BTreeMap, BTreeSet};

use p4k_artifact::interface::TableRole;
use p4k_artifact::names;
use p4k_ir::{Apply, Copies, Expr, Label, Op, Program, Stmt, Verdict};

use super::View;
use super::condition;
use super::drawing::{Drawing, Node, NodeShape};

/// The edges that lead to a point in the code, each as its source node and its label.
type OpenEdges = BTreeSet<(Node, String)>;

struct Walker<'a> {
    program: &'a Program,
    view: View,
    drawing: Drawing,
    stage: &'static str,
    /// The edges that wait for a label which the walk has not reached yet.
    jumps: BTreeMap<Label, OpenEdges>,
    /// The parser states other than `accept`.
    states: BTreeSet<Node>,
}

pub fn draw(program: &Program, view: View) -> Drawing {
    let mut walker = Walker {
        program,
        view,
        drawing: Drawing::default(),
        stage: "",
        jumps: BTreeMap::new(),
        states: BTreeSet::new(),
    };

    for (stage, code) in [("ingress", &program.ingress), ("egress", &program.egress)] {
        if !code.is_empty() {
            walker.stage = stage;
            let start = walker.drawing.shared(NodeShape::Box, "", stage.into());
            walker.block(code, edge_from(start, ""));
        }
    }

    walker.drawing
}

fn edge_from(node: Node, label: &str) -> OpenEdges {
    [(node, label.into())].into()
}

impl Walker<'_> {
    fn block(&mut self, block: &[Stmt], edges: OpenEdges) -> OpenEdges {
        block.iter().fold(edges, |edges, stmt| self.statement(stmt, edges))
    }

    fn statement(&mut self, stmt: &Stmt, mut edges: OpenEdges) -> OpenEdges {
        match stmt {
            Stmt::Label(label) => {
                edges.extend(self.jumps.remove(label).unwrap_or_default());
                match self.program.states.get(label) {
                    Some(name) => self.state(name, edges),
                    None => edges,
                }
            }
            _ if edges.is_empty() => edges,
            Stmt::Goto(label) => {
                self.jumps.entry(*label).or_default().extend(edges);
                OpenEdges::new()
            }
            Stmt::If(condition, then, otherwise) if self.is_worth_drawing(stmt, &edges) => {
                self.branch(condition, then, otherwise, edges)
            }
            Stmt::Apply(apply)
                if self.program.interface.tables[apply.table.index()].role != TableRole::ValueSet =>
            {
                self.table(apply, edges)
            }
            Stmt::Op(Op::Replicate { copies, .. }) => {
                let name = match copies {
                    Copies::Session(_) => "clone",
                    Copies::Multicast { .. } => "multicast",
                    Copies::Flood { .. } => "flood",
                };
                self.connect_to_control(edges, |drawing| drawing.add(NodeShape::Box, name.into()))
                    .map(|node| edge_from(node, ""))
                    .unwrap_or_default()
            }
            Stmt::Verdict(verdict) => self.verdict(verdict, edges),
            _ => edges,
        }
    }

    fn is_parsing(&self, edges: &OpenEdges) -> bool {
        edges.iter().all(|(node, _)| self.states.contains(node))
    }

    fn is_worth_drawing(&self, stmt: &Stmt, edges: &OpenEdges) -> bool {
        let mut found = false;
        Stmt::walk(std::slice::from_ref(stmt), &mut |inner| {
            found |= matches!(
                inner,
                Stmt::Apply(_) | Stmt::Verdict(_) | Stmt::Goto(_) | Stmt::Op(Op::Replicate { .. })
            );
        });

        found && (self.view != View::Parser || self.is_parsing(edges))
    }

    fn state(&mut self, name: &str, edges: OpenEdges) -> OpenEdges {
        // The control view collapses the parser into one node, without its inner edges.
        let is_collapsed = self.view == View::Control;
        let label = if is_collapsed && name != "accept" { "parser" } else { name };
        let node = self.drawing.shared(NodeShape::Round, self.stage, label.into());

        for (origin, label) in edges {
            if !is_collapsed {
                self.drawing.connect(origin, node, label);
            } else if origin != node {
                self.drawing.connect(origin, node, String::new());
            }
        }

        if name != "accept" {
            self.states.insert(node);
        }
        edge_from(node, "")
    }

    /// A parser's conditions label its edges, and a control's are nodes.
    fn branch(&mut self, condition: &Expr, then: &[Stmt], otherwise: &[Stmt], edges: OpenEdges) -> OpenEdges {
        let text = condition::text(self.program, condition);
        let [yes, no] = if self.is_parsing(&edges) {
            [&*text, "otherwise"]
                .map(|label| edges.iter().map(|(node, _)| (*node, label.to_owned())).collect())
        } else {
            let node = self.connect_to_control(edges, |drawing| drawing.add(NodeShape::Diamond, text));
            ["yes", "no"].map(|label| node.map(|node| edge_from(node, label)).unwrap_or_default())
        };

        let mut after = self.block(then, yes);
        after.extend(self.block(otherwise, no));
        after
    }

    fn table(&mut self, apply: &Apply, edges: OpenEdges) -> OpenEdges {
        let table = &self.program.interface.tables[apply.table.index()];
        let Some(node) =
            self.connect_to_control(edges, |drawing| drawing.add(NodeShape::Box, table.name.clone()))
        else {
            return OpenEdges::new();
        };

        let mut after =
            if table.default_action.is_none() { edge_from(node, "miss") } else { OpenEdges::new() };
        for (action, arm) in table.actions.iter().zip(&apply.arms) {
            let name = names::shortest(&action.name, table.actions.iter().map(|it| it.name.as_str()));
            after.extend(self.block(&arm.body, edge_from(node, name)));
        }
        after
    }

    fn verdict(&mut self, verdict: &Verdict, edges: OpenEdges) -> OpenEdges {
        let (shape, scope, name) = match verdict {
            Verdict::Egress { .. } => (NodeShape::Box, "", "egress"),
            Verdict::Drop(_) => (NodeShape::Round, self.stage, "drop"),
            Verdict::Consume => (NodeShape::Round, self.stage, "done"),
            Verdict::PassOn { .. } => (NodeShape::Round, self.stage, "pass on"),
            Verdict::Send { .. } => (NodeShape::Round, self.stage, "send"),
            Verdict::Resubmit(_) => (NodeShape::Round, self.stage, "resubmit"),
            Verdict::Recirculate(_) => (NodeShape::Round, self.stage, "recirculate"),
        };

        self.connect_to_control(edges, |drawing| drawing.shared(shape, scope, name.into()));
        OpenEdges::new()
    }

    /// Connects the edges to a node of the control flow, unless only parsers are drawn. An edge that comes
    /// straight from a parser state has bypassed `accept`, so it is drawn through `reject`.
    fn connect_to_control(
        &mut self,
        edges: OpenEdges,
        make: impl FnOnce(&mut Drawing) -> Node,
    ) -> Option<Node> {
        let (rejecting, mut edges): (OpenEdges, OpenEdges) =
            edges.into_iter().partition(|(origin, _)| self.states.contains(origin));
        for (origin, label) in rejecting {
            let reject = self.drawing.shared(NodeShape::Round, self.stage, "reject".into());
            self.drawing.connect(origin, reject, label);
            edges.insert((reject, String::new()));
        }

        let node = (self.view != View::Parser).then(|| make(&mut self.drawing))?;
        for (origin, label) in edges {
            self.drawing.connect(origin, node, label);
        }
        Some(node)
    }
}
