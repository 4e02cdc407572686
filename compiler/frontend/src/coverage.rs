//! The places in a program that a test may or may not reach.

use indexmap::IndexMap;
use p4k_ir::Label;

use crate::diagnostics::Location;
use crate::marks::{Mark, Marks};
use crate::source::Sources;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum PointKind {
    State,
    Action,
    /// One way out of an `if` or a `switch`.
    Branch,
}

#[derive(Clone, Debug)]
pub struct CoveragePoint {
    pub kind: PointKind,
    /// Such as "state `ipv4`".
    pub what: String,
    pub location: Location,
    /// One for each copy that inlining and unrolling have made. Passing any of them reaches the point.
    pub labels: Vec<Label>,
}

/// The points of the program's own files, in the order of their text.
pub(crate) fn points(marks: &Marks, sources: &Sources) -> Vec<CoveragePoint> {
    let mut copies: IndexMap<_, Vec<Label>> = IndexMap::new();
    for (label, mark) in marks.iter() {
        if let Mark::Reached { kind, what, span } = mark
            && !sources.is_built_in(*span)
        {
            copies.entry((*span, *kind, what)).or_default().push(label);
        }
    }
    copies.sort_by_cached_key(|(span, ..), _| (span.file, span.start));

    let point = |((span, kind, what), labels): ((_, _, &String), _)| {
        Some(CoveragePoint { kind, what: what.clone(), location: sources.locate(span)?, labels })
    };
    copies.into_iter().filter_map(point).collect()
}
