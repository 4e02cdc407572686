#![cfg(test)]

mod edits;
mod entries;
mod externs;
mod fixture;
mod namespaces;
mod pipelines;
mod ports;
mod references;
