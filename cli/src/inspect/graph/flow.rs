//! Draws a program's parser states, its tables, the branches that lead to them, and its verdicts.

use std::collections::{BTreeMap, BTreeSet};

use p4k_artifact::interface::TableRole;
use p4k_artifact::names;
use p4k_ir::{Apply, Copies, Expr, Label, Op, Program, Stmt, Verdict};

use super::View;
use super::condition;
use super::drawing::{Drawing, Node, Shape};

/// The edges that lead to a point in the code, each from its node and with its label.
type Ways = BTreeSet<(Node, String)>;

struct Artist<'a> {
    program: &'a Program,
    view: View,
    drawing: Drawing,
    stage: &'static str,
    jumps: BTreeMap<Label, Ways>,
    /// The parser states from which the parser goes on.
    states: BTreeSet<Node>,
}

pub fn draw(program: &Program, view: View) -> Drawing {
    let mut artist = Artist {
        program,
        view,
        drawing: Drawing::default(),
        stage: "",
        jumps: BTreeMap::new(),
        states: BTreeSet::new(),
    };
    for (stage, code) in [("ingress", &program.ingress), ("egress", &program.egress)] {
        if !code.is_empty() {
            artist.stage = stage;
            let start = artist.drawing.shared(Shape::Box, "", stage.into());
            artist.block(code, from(start, ""));
        }
    }
    artist.drawing
}

fn from(node: Node, label: &str) -> Ways {
    [(node, label.into())].into()
}

impl Artist<'_> {
    fn block(&mut self, block: &[Stmt], ways: Ways) -> Ways {
        block.iter().fold(ways, |ways, stmt| self.statement(stmt, ways))
    }

    fn statement(&mut self, stmt: &Stmt, mut ways: Ways) -> Ways {
        match stmt {
            Stmt::Label(label) => {
                ways.extend(self.jumps.remove(label).unwrap_or_default());
                self.program
                    .states
                    .get(label)
                    .map_or_else(|| ways.clone(), |name| self.state(name, ways.clone()))
            }
            _ if ways.is_empty() => ways,
            Stmt::Goto(label) => {
                self.jumps.entry(*label).or_default().extend(ways);
                Ways::new()
            }
            Stmt::If(condition, then, otherwise) if self.is_worth_drawing(stmt, &ways) => {
                self.branch(condition, [then, otherwise], ways)
            }
            Stmt::Apply(apply)
                if self.program.interface.tables[apply.table.index()].role != TableRole::ValueSet =>
            {
                self.table(apply, ways)
            }
            Stmt::Op(Op::Replicate { copies, .. }) => {
                let name = match copies {
                    Copies::Session(_) => "clone",
                    Copies::Multicast { .. } => "multicast",
                    Copies::Flood { .. } => "flood",
                };
                self.arrive(ways, |drawing| drawing.add(Shape::Box, name.into()))
                    .map(|node| from(node, ""))
                    .unwrap_or_default()
            }
            Stmt::Verdict(verdict) => self.verdict(verdict, ways),
            _ => ways,
        }
    }

    fn is_parsing(&self, ways: &Ways) -> bool {
        ways.iter().all(|(node, _)| self.states.contains(node))
    }

    fn is_worth_drawing(&self, stmt: &Stmt, ways: &Ways) -> bool {
        let mut found = false;
        Stmt::walk(std::slice::from_ref(stmt), &mut |inner| {
            found |= matches!(
                inner,
                Stmt::Apply(_) | Stmt::Verdict(_) | Stmt::Goto(_) | Stmt::Op(Op::Replicate { .. })
            );
        });
        found && (self.view != View::Parser || self.is_parsing(ways))
    }

    fn state(&mut self, name: &str, ways: Ways) -> Ways {
        let label = if self.view == View::Control && name != "accept" { "parser" } else { name };
        let node = self.drawing.shared(Shape::Round, self.stage, label.into());
        for (origin, label) in
            ways.into_iter().filter(|(origin, _)| self.view != View::Control || *origin != node)
        {
            self.drawing.connect(
                origin,
                node,
                if self.view == View::Control { String::new() } else { label },
            );
        }
        if name != "accept" {
            self.states.insert(node);
        }
        from(node, "")
    }

    /// A parser's conditions label its edges, and a control's are nodes.
    fn branch(&mut self, condition: &Expr, [then, otherwise]: [&[Stmt]; 2], ways: Ways) -> Ways {
        let text = condition::text(self.program, condition);
        let [yes, no] = if self.is_parsing(&ways) {
            [&*text, "otherwise"]
                .map(|label| ways.iter().map(|(node, _)| (*node, label.to_owned())).collect())
        } else {
            let node = self.arrive(ways, |drawing| drawing.add(Shape::Diamond, text));
            ["yes", "no"].map(|label| node.map(|node| from(node, label)).unwrap_or_default())
        };
        let mut after = self.block(then, yes);
        after.extend(self.block(otherwise, no));
        after
    }

    fn table(&mut self, apply: &Apply, ways: Ways) -> Ways {
        let table = &self.program.interface.tables[apply.table.index()];
        let Some(node) = self.arrive(ways, |drawing| drawing.add(Shape::Box, table.name.clone())) else {
            return Ways::new();
        };
        let mut after = if table.default_action.is_none() { from(node, "miss") } else { Ways::new() };
        for (action, arm) in table.actions.iter().zip(&apply.arms) {
            let name = names::shortest(&action.name, table.actions.iter().map(|it| it.name.as_str()));
            after.extend(self.block(&arm.body, from(node, name)));
        }
        after
    }

    fn verdict(&mut self, verdict: &Verdict, ways: Ways) -> Ways {
        let (shape, scope, name) = match verdict {
            Verdict::Egress { .. } => (Shape::Box, "", "egress"),
            Verdict::Drop(_) => (Shape::Round, self.stage, "drop"),
            Verdict::Consume => (Shape::Round, self.stage, "done"),
            Verdict::PassOn { .. } => (Shape::Round, self.stage, "pass on"),
            Verdict::Send { .. } => (Shape::Round, self.stage, "send"),
            Verdict::Resubmit(_) => (Shape::Round, self.stage, "resubmit"),
            Verdict::Recirculate(_) => (Shape::Round, self.stage, "recirculate"),
        };
        self.arrive(ways, |drawing| drawing.shared(shape, scope, name.into()));
        Ways::new()
    }

    /// Leads `ways` to a node of the control flow, unless only parsers are drawn. A way that comes straight from a
    /// parser state has rejected.
    fn arrive(&mut self, ways: Ways, make: impl FnOnce(&mut Drawing) -> Node) -> Option<Node> {
        let (rejecting, mut ways): (Ways, Ways) =
            ways.into_iter().partition(|(origin, _)| self.states.contains(origin));
        for (origin, label) in rejecting {
            let reject = self.drawing.shared(Shape::Round, self.stage, "reject".into());
            self.drawing.connect(origin, reject, label);
            ways.insert((reject, String::new()));
        }
        let node = (self.view != View::Parser).then(|| make(&mut self.drawing))?;
        ways.into_iter().for_each(|(origin, label)| self.drawing.connect(origin, node, label));
        Some(node)
    }
}
