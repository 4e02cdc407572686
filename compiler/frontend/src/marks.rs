//! Marks: what lowering notes about the source, for warnings and for coverage.
//!
//! The IR has no positions. So lowering leaves a label wherever something of interest happens, and keeps what
//! the label means here. These labels are removed again before anyone else sees the program.
//!
//! ```text
//! if (hdr.ip.ttl == 0) { … }         Label(Read: hdr.ip)
//!                                    if hdr.ip.ttl == 0 { Label(Reached: true); … } else { Label(Reached: false) }
//! ```

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use p4k_ir::{Expr, Label, Program, Stmt, VarId};

use crate::coverage::PointKind;
use crate::source::Span;

pub enum Mark {
    /// A field is read, if all the guards hold. A header is known by its validity variable.
    Read { header: VarId, guards: Vec<Expr>, span: Span },
    /// A header's field, or all of it, is assigned.
    Write { header: VarId, span: Span },
    /// The program says where the frame goes, or that it is dropped.
    Decision { drops: bool },
    /// A `return` or an `exit` in the body of one of the architecture's own blocks.
    EarlyEnd,
    /// The end of the control that should have said so.
    EndOfDecision(Span),
    /// Something that a test may or may not reach.
    Reached { kind: PointKind, what: String, span: Span },
    /// A read that turned out to be harmless.
    Nothing,
}

pub struct Header {
    pub name: String,
    /// Its validity, and then its fields.
    pub vars: Range<u32>,
    /// Whether it is for the controller, and so is usually taken off.
    pub is_for_controller: bool,
    /// The first place that extracts it, assigns it or calls its `setValid`.
    pub made_valid_at: Option<Span>,
}

#[derive(Default)]
pub struct Marks {
    list: Vec<Mark>,
    /// By their validity variables.
    pub headers: BTreeMap<VarId, Header>,
    /// The variables of the architecture's headers, each with the deparser that should emit them.
    pub deparsed: Vec<(Range<u32>, Span)>,
    /// The variables whose assignment is a [`Mark::Decision`] at present, each with the value that it
    /// gets when the frame is dropped.
    pub destinations: BTreeMap<VarId, u64>,
    /// The variables that hold a parser's error.
    pub parser_errors: BTreeSet<VarId>,
    /// The tables that nothing applies.
    pub idle_tables: Vec<(String, Span)>,
}

impl Marks {
    /// Marks count down from the greatest label, so the program's own labels are the same without them.
    pub fn add(&mut self, mark: Mark) -> Label {
        self.list.push(mark);
        Label(u32::MAX - (self.list.len() as u32 - 1))
    }

    pub fn get(&self, label: Label) -> Option<&Mark> {
        self.list.get((u32::MAX - label.0) as usize)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Label, &Mark)> {
        (0..=u32::MAX).rev().map(Label).zip(&self.list)
    }

    pub fn count(&self) -> usize {
        self.list.len()
    }

    /// Says that the reads since there were `count` marks matter only if `guard` holds.
    pub fn guard_reads(&mut self, count: usize, guard: &Expr) {
        for mark in &mut self.list[count..] {
            if let Mark::Read { guards, .. } = mark {
                // Each operator of a long chain adds one, and a read under so many is hardly a plain mistake.
                if guards.len() < 16 { guards.push(guard.clone()) } else { *mark = Mark::Nothing }
            }
        }
    }

    /// Says that the reads since there were `count` marks are harmless.
    pub fn excuse_reads(&mut self, count: usize) {
        for mark in self.list[count..].iter_mut().filter(|mark| matches!(mark, Mark::Read { .. })) {
            *mark = Mark::Nothing;
        }
    }

    /// Likewise, for only those in this part of the text.
    pub fn excuse_reads_within(&mut self, count: usize, part: Span) {
        let is_within = |span: &Span| span.file == part.file && (part.start..part.end).contains(&span.start);
        for mark in &mut self.list[count..] {
            if matches!(mark, Mark::Read { span, .. } if is_within(span)) {
                *mark = Mark::Nothing;
            }
        }
    }

    /// The validity variable of the header that holds `var`.
    pub fn header_of(&self, var: VarId) -> Option<VarId> {
        let (&validity, header) = self.headers.range(..=var).next_back()?;
        header.vars.contains(&var.0).then_some(validity)
    }

    pub fn note_made_valid(&mut self, header: VarId, span: Span) {
        if let Some(header) = self.headers.get_mut(&header) {
            header.made_valid_at.get_or_insert(span);
        }
    }

    /// Takes the marks out of a program, all but those that `keep` picks.
    pub fn remove_from(&self, program: &mut Program, keep: impl Fn(&Mark) -> bool) {
        let is_removed = |label| self.get(label).is_some_and(|mark| !keep(mark));
        for stage in [&mut program.ingress, &mut program.egress] {
            remove_labels(stage, &is_removed);
        }
    }
}

/// Also removes what was needed only for those labels: a branch around them, or a jump over them.
fn remove_labels(block: &mut Vec<Stmt>, is_removed: &impl Fn(Label) -> bool) {
    for mut stmt in std::mem::take(block) {
        stmt.blocks_mut().into_iter().for_each(|inner| remove_labels(inner, is_removed));

        match &stmt {
            Stmt::Label(label) if is_removed(*label) => continue,
            Stmt::If(_, then, otherwise) if then.is_empty() && otherwise.is_empty() => continue,
            Stmt::Label(label) => {
                _ = block.pop_if(|last| matches!(last, Stmt::Goto(target) if target == label))
            }
            _ => {}
        }
        block.push(stmt);
    }
}
