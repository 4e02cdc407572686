//! A whole program and its variables.

use std::collections::BTreeMap;

use p4k_artifact::Interface;
use serde::{Deserialize, Serialize};

use crate::expr::{Expr, ExprKind};
use crate::ids::{Label, SegmentId, VarId};
use crate::stmt::Stmt;

/// How often one frame and its ancestors may be resubmitted or recirculated, or cross a link.
pub const MAX_PASSES: u32 = 16;
/// How many generations of copies one frame may have.
pub const MAX_REPLICATION_DEPTH: u32 = 4;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Program {
    #[serde(skip)]
    pub interface: Interface,
    pub vars: Vec<Var>,
    pub segments: Vec<Segment>,
    /// Every way through a stage ends in a verdict.
    pub ingress: Vec<Stmt>,
    /// Empty if nothing leads here.
    pub egress: Vec<Stmt>,
    /// For people only: the parser state that starts at each of these labels.
    pub states: BTreeMap<Label, String>,
}

/// Each variable is zero when a stage starts, unless it was carried there.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Var {
    /// For people only: it need not be unique, and never reaches the generated C.
    pub name: String,
    /// At least 1. A `bool` has 1.
    pub width: u32,
}

/// A run of whole bytes in a frame. A header is one segment, or up to three around a `varbit`.
///
/// A variable belongs to at most one segment. Bytes of fields that nothing assigns are never loaded or
/// stored, so pass headers by reference wherever copying cannot be observed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Segment {
    pub name: String,
    /// In wire order, most significant bit first.
    pub fields: Vec<VarId>,
    /// For a `varbit`: a 32-bit count of bytes, never more than the one field holds. The bytes are the
    /// field's most significant, and the rest of it is zero. The count is set before extraction.
    pub length: Option<VarId>,
}

impl Program {
    pub fn add_var(&mut self, name: impl Into<String>, width: u32) -> VarId {
        self.vars.push(Var { name: name.into(), width });
        VarId(self.vars.len() as u32 - 1)
    }

    pub fn add_segment(&mut self, segment: Segment) -> SegmentId {
        self.segments.push(segment);
        SegmentId(self.segments.len() as u32 - 1)
    }

    pub fn var(&self, id: VarId) -> &Var {
        &self.vars[id.0 as usize]
    }

    pub fn segment(&self, id: SegmentId) -> &Segment {
        &self.segments[id.0 as usize]
    }

    pub fn read(&self, id: VarId) -> Expr {
        Expr { width: self.var(id).width, kind: ExprKind::Var(id) }
    }

    /// The most bytes that a segment can take.
    pub fn segment_bytes(&self, id: SegmentId) -> u32 {
        self.segment(id).fields.iter().map(|&field| self.var(field).width).sum::<u32>() / 8
    }
}
