//! Optimises p4k's IR and turns it into C.

pub mod state;
