//! Tables and externs, driven through the very functions that generated code calls.

mod changes;
mod declare;
mod edits;
mod externs;
mod indexes;
mod probe;
mod random;
