//! Leaves marks in the IR; see `crate::marks`.

use p4k_ir::Stmt;

use super::Lowerer;
use super::builder::Builder;
use super::declarations::Uses;
use super::places::Place;
use super::value::Slot;
use crate::coverage::PointKind;
use crate::hir::{Block, BlockMember};
use crate::marks::{Header, Mark};
use crate::source::Span;

impl Builder {
    /// A mark is no step, so the limits are the same with and without them.
    pub fn mark(&mut self, mark: Mark) {
        if self.is_reachable() {
            self.block.push(Stmt::Label(self.marks.add(mark)));
        }
    }

    pub fn mark_reached(&mut self, kind: PointKind, what: impl Into<String>, span: Span) {
        self.mark(Mark::Reached { kind, what: what.into(), span });
    }

    pub fn mark_read(&mut self, place: &Place, span: Span) {
        if let [only] = &place.choices[..]
            && let Some(header) = self.marks.header_of(only.slot.first)
            && only.slot.first != header
        {
            self.mark(Mark::Read { header, guards: Vec::new(), span });
        }
    }

    pub fn mark_write(&mut self, place: &Place, span: Span) {
        if let [only] = &place.choices[..]
            && let Some(header) = self.marks.header_of(only.slot.first)
        {
            self.mark(Mark::Write { header, span });
            self.marks.note_made_valid(only.slot.first, span);
        }
    }
}

impl Lowerer<'_> {
    /// Notes each header among some new variables.
    pub(super) fn note_headers(&mut self, slot: &Slot) {
        if !slot.ty.is_header() {
            return slot.components().for_each(|part| self.note_headers(&part));
        }

        let header = Header {
            name: self.code.program.var(slot.first).name.trim_end_matches(".$valid$").to_owned(),
            vars: slot.range(),
            is_for_controller: self.checked.controller_headers.iter().any(|(_, ty)| *ty == slot.ty),
            made_valid_at: None,
        };
        self.code.marks.headers.insert(slot.first, header);
    }

    /// Notes the tables that a block's text never applies.
    pub(super) fn note_idle_tables(&mut self, block: &Block) {
        let tables = block.members.iter().filter_map(|member| match member {
            BlockMember::Table(table) => Some(table),
            _ => None,
        });
        if tables.clone().next().is_none() {
            return;
        }

        let mut uses = Uses::of(block);
        for table in tables.clone() {
            table.keys.iter().for_each(|key| uses.expr(&key.value));
            table.actions.iter().flat_map(|listed| &listed.args).for_each(|arg| uses.expr(&arg.value));
        }

        let idle = tables.filter(|table| !uses.names.contains(&table.id));
        self.code.marks.idle_tables.extend(idle.map(|table| (table.external_name.to_string(), table.span)));
    }
}
