//! Compiles P4-16 to XDP and TC programs.
