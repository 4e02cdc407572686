//! Runs p4k's IR in user space.
