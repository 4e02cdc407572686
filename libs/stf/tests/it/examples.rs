//! The STF tests of the examples.

use std::fs;
use std::path::Path;

use crate::runner::{in_crate, passes_everywhere};

macro_rules! examples {
    ($($name:ident)*) => {
        const TESTED: &[&str] = &[$(stringify!($name)),*];
        $(
            #[test]
            fn $name() {
                passes_everywhere(&in_crate("../../examples").join(stringify!($name).replace('_', "-")).join("main.p4"));
            }
        )*
    };
}

examples!(arp_proxy firewall learning_switch load_balancer monitor nat pna_firewall rate_limiter router v1model_router vxlan);

/// Tests the P4 in a manifest with `tests/programs/NAME.stf`.
fn inline_program_passes(manifest: &str, name: &str) {
    let text = fs::read_to_string(in_crate(manifest)).unwrap();
    let (_, rest) = text.split_once("inline: |\n").unwrap();
    let source = rest.split("---\n").next().unwrap();

    let program = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}.p4"));
    fs::write(&program, source).unwrap();
    fs::copy(in_crate(&format!("tests/programs/{name}.stf")), program.with_extension("stf")).unwrap();
    passes_everywhere(&program);
}

#[test]
fn guard() {
    inline_program_passes("../../examples/guard/pipeline.yaml", "guard");
}

#[test]
fn the_readmes_firewall() {
    inline_program_passes("../../README.md", "readme");
}

#[test]
fn no_example_is_left_out() {
    let mut found: Vec<String> = (fs::read_dir(in_crate("../../examples")).unwrap())
        .map(|entry| entry.unwrap())
        .filter(|entry| entry.path().join("main.stf").exists())
        .map(|entry| entry.file_name().into_string().unwrap().replace('-', "_"))
        .collect();

    found.sort();
    assert_eq!(found, TESTED);
}
