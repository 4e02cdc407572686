//! The typed, architecture-neutral IR of the p4k compiler.
//!
//! A [`Program`] is two stages of loop-free code over unsigned scalar variables. Everything that P4 has
//! beyond that is gone: structs are their leaves, a header is a validity bit and [`Segment`]s, calls are
//! inlined, and loops are unrolled. An architecture's traffic manager is ordinary code that ends in a
//! [`Verdict`], so neither the back end nor the model knows any architecture.
//!
//! A stage runs against one *frame*, which it cannot change piecemeal. Extraction moves a *cursor* over the
//! frame, emission appends to an *output*, and [`Op::Deparse`] makes the output and the bytes past the
//! cursor the new frame.

mod eval;
mod expr;
pub mod hash;
mod packed;
mod program;
mod stmt;
mod validate;

pub use eval::{bytes, evaluate};
pub use expr::{BinaryOp, Comparison, Expr, ExprKind, Input, Path};
pub use packed::PackError;
pub use program::{MAX_PASSES, MAX_REPLICATION_DEPTH, Program, Segment, SegmentId, Var, VarId};
pub use stmt::{Apply, Arm, Carry, Cell, Colour, Copies, DropReason, Label, Op, Stmt, Verdict};
pub use validate::{InvalidIr, validate};
