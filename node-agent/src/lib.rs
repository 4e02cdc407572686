//! Keeps one node's datapath equal to the p4k resources.
