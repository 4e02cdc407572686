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
//!
//! | Module | Job |
//! | --- | --- |
//! | `program`, `stmt`, `expr`, `ids` | The IR's types |
//! | `eval`, [`hash`] | The meaning of expressions |
//! | `validate` | The rules that a program must keep |
//! | `packed` | The form in which an artifact stores a program |
//!
//! ```
//! use p4k_ir::{BinaryOp, Expr, Program, Stmt, Verdict, evaluate, validate};
//!
//! let mut program = Program::default();
//! let ttl = program.add_var("ttl", 8);
//! let decremented = program.read(ttl).binary(BinaryOp::Sub, Expr::constant(8, 1u8));
//!
//! // Arithmetic wraps.
//! assert_eq!(evaluate(&decremented, &mut |_| Some(0u8.into())), Some(255u8.into()));
//!
//! // A stage must end in a verdict.
//! program.ingress.push(Stmt::Assign(ttl, decremented));
//! assert!(validate(&program).is_err());
//! program.ingress.push(Stmt::Verdict(Verdict::PassOn { skip: Expr::zero(8) }));
//! assert!(validate(&program).is_ok());
//! ```

mod eval;
mod expr;
pub mod hash;
mod ids;
mod packed;
mod program;
mod stmt;
mod validate;

pub use eval::{bytes, evaluate};
pub use expr::{BinaryOp, Comparison, Expr, ExprKind, Input, Path};
pub use ids::{Label, SegmentId, VarId};
pub use packed::PackError;
pub use program::{MAX_PASSES, MAX_REPLICATION_DEPTH, Program, Segment, Var};
pub use stmt::{Apply, Arm, Carry, Cell, Colour, Copies, DropReason, Op, QueueMeasure, Stmt, Verdict};
pub use validate::{InvalidIr, validate};
