//! P4Info, through the public interface.
#![allow(clippy::unwrap_used)]

mod p4info;
