#![cfg(test)]

mod cluster;
mod edits;
mod entries;
mod externs;
mod fixture;
mod namespaces;
mod pipelines;
mod policies;
mod ports;
mod references;
