//! Generates the protocol's types, with no `protoc`.

use std::error::Error;
use std::path::PathBuf;
use std::{env, fs};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let files = protox::compile(["p4info.proto", "p4runtime.proto"], ["proto"])?;
    fs::write(PathBuf::from(env::var("OUT_DIR")?).join("descriptors.bin"), files.encode_to_vec())?;

    let mut config = prost_build::Config::new();
    Ok(config.btree_map(["."]).disable_comments(["."]).include_file("proto.rs").compile_fds(files)?)
}
