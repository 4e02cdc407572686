//! Lists the headers under `include/`, so that the library can embed them.

use std::fmt::Write;
use std::path::Path;
use std::{env, fs};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=include");

    let mut names = Vec::new();
    for entry in fs::read_dir("include/p4k")? {
        names.push(entry?.file_name().to_string_lossy().into_owned());
    }
    names.sort();

    let mut list = String::from("&[");
    for name in names {
        write!(
            list,
            r#"("p4k/{name}", include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/include/p4k/{name}"))),"#
        )?;
    }

    Ok(fs::write(Path::new(&env::var("OUT_DIR")?).join("headers.rs"), list + "]")?)
}
