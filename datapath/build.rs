//! Compiles the hook programs, so that a node needs no clang.

use std::path::Path;
use std::{env, fs};

use p4k_bpf::{Clang, DEFAULT_STACK_BYTES, HOOKS_SOURCE};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-env-changed=P4K_CLANG");
    let object = Clang::from_environment()
        .compile(HOOKS_SOURCE, DEFAULT_STACK_BYTES)
        .map_err(|error| error.to_string())?;
    Ok(fs::write(Path::new(&env::var("OUT_DIR")?).join("hooks.o"), object)?)
}
