//! End-to-end tests of p4k.
