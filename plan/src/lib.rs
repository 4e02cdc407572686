//! Turns p4k resources and pods into desired state, with no I/O.
