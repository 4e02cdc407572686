//! Compiles the hook, splitter and detour programs, so that a node needs no clang.

use std::path::Path;
use std::{env, fs};

use p4k_bpf::{Clang, DEFAULT_STACK_BYTES, DETOUR_SOURCE, HOOKS_SOURCE, SPLITTER_SOURCE};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-env-changed=P4K_CLANG");
    let clang = Clang::from_environment();
    let folder = env::var("OUT_DIR")?;

    for (name, source) in
        [("hooks.o", HOOKS_SOURCE), ("splitter.o", SPLITTER_SOURCE), ("detour.o", DETOUR_SOURCE)]
    {
        let object = clang.compile(source, DEFAULT_STACK_BYTES).map_err(|error| error.to_string())?;
        fs::write(Path::new(&folder).join(name), object)?;
    }
    Ok(())
}
