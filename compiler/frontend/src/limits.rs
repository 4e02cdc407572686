//! Bounds on what one program may ask of the front end. `docs/reference/p4-support.md` lists them.

/// Bytes of source, counting a file each time that it is included.
pub const SOURCE_BYTES: usize = 8 << 20;
pub const INCLUDE_DEPTH: usize = 64;
pub const INCLUDES: usize = 10_000;
/// Tokens that are read or that macros make.
pub const TOKENS: usize = 1_000_000;
/// The depth of expressions, statements, types and macro arguments. A chain of operators or of `else if`
/// counts as nesting.
pub const NESTING: usize = 1_000;
/// The depth of statements and expressions once calls are inlined.
pub const INLINED_NESTING: usize = 2_000;
pub const BIT_WIDTH: u32 = 16_384;
/// The size of a compile-time `int`.
pub const INTEGER_BITS: u64 = 2 * BIT_WIDTH as u64;
/// The length of a string or a name.
pub const STRING_BYTES: usize = 4_096;
/// The elements of a header stack.
pub const STACK_SIZE: u32 = 1_024;
/// The parts of one type, at every level.
pub const TYPE_PARTS: usize = 65_536;
pub const TYPE_DEPTH: usize = 100;
pub const ERROR_CODES: usize = 256;
pub const INSTANCES: usize = 20_000;
/// Statements, expressions and variables, once calls are inlined and loops unrolled.
pub const LOWERING_STEPS: usize = 2_000_000;
pub const LOOP_ITERATIONS: usize = 1_024;
/// Iterations of a `for` loop whose end depends on the frame. A frame that needs more is dropped.
pub const DYNAMIC_ITERATIONS: usize = 256;
/// Iterations that depend on the frame, in all of a program's loops together.
pub const DYNAMIC_ITERATIONS_IN_ALL: usize = 16_384;
/// How often a parser may go round a loop that no header stack bounds: enough for TCP's options.
pub const PARSER_LOOPS: u32 = 40;
/// A key, a register's cell or a digest, with each field in whole bytes.
pub const RECORD_BYTES: u32 = 512;
/// Entries of a table, or cells of an extern.
pub const CELLS: u32 = 1 << 24;
pub const REPORTED_PROBLEMS: usize = 50;
/// The passes' stack, enough for the nesting above in an unoptimised build. Only the pages that are
/// touched cost memory.
pub const STACK_BYTES: usize = 128 << 20;
