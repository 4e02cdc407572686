//! `p4k test --coverage`: what no test has reached.

use std::collections::HashSet;

use p4k_compiler::frontend::{CoveragePoint, PointKind};
use p4k_ir::Label;
use p4k_model::{Event, Observer};

/// The labels that the model has passed.
#[derive(Default)]
pub struct Coverage(HashSet<Label>);

impl Observer for Coverage {
    fn observe(&mut self, _: Event<'_>) {}

    fn passed(&mut self, label: Label) {
        self.0.insert(label);
    }
}

impl Coverage {
    /// A line for each point that was not reached, and then the totals.
    pub fn report(&self, points: &[CoveragePoint]) -> String {
        let is_reached = |point: &CoveragePoint| point.labels.iter().any(|label| self.0.contains(label));
        let missed = points.iter().filter(|point| !is_reached(point));
        let missed: String =
            missed.map(|point| format!("{}: not reached: {}\n", point.location, point.what)).collect();

        let kinds = [
            (PointKind::State, "parser states"),
            (PointKind::Action, "actions"),
            (PointKind::Branch, "branches"),
        ];
        let totals = kinds.map(|(kind, name)| {
            let all = points.iter().filter(|point| point.kind == kind);
            format!("{} of {} {name}", all.clone().filter(|point| is_reached(point)).count(), all.count())
        });
        format!("{missed}reached {}", totals.join(", "))
    }
}
