//! Tables and externs, driven through the very functions that generated code calls.

mod changes;
pub mod declare;
mod edits;
mod externs;
mod indexes;
mod probe;
pub mod random;
mod routes;
