//! Turns P4-16 text into p4k's IR.
