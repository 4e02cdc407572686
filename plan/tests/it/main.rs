#![cfg(test)]

mod edits;
mod entries;
mod externs;
mod fixture;
mod pipelines;
mod ports;
mod references;
