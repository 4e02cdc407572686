//! The indexes that programs of artifact formats 1 and 2 search. They cannot be edited, so each change builds one.

pub mod classifier;
pub mod hash;
pub mod trie;
