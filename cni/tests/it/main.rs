//! The real binary, installed by the real installer in temporary folders.
#![allow(clippy::unwrap_used)]

mod install;
mod multus;
mod network;
mod plugin;
mod primary;

use std::fs;

use p4k_cni::Installation;
use tempfile::TempDir;

fn node() -> (TempDir, Installation) {
    let root = tempfile::tempdir().unwrap();
    let conf_dir = root.path().join("net.d");
    let bin_dir = root.path().join("bin");
    fs::create_dir(&conf_dir).unwrap();
    fs::create_dir(&bin_dir).unwrap();

    (root, Installation { conf_dir, bin_dir, plugin: env!("CARGO_BIN_EXE_p4k-cni").into() })
}
