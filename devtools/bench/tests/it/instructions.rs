//! The counts of `instructions.tsv`.

use std::process::Command;

#[test]
#[ignore = "takes a minute; `cargo xtask test --long` runs it"]
fn long_no_frame_takes_more_instructions_than_is_recorded() {
    let output = Command::new(env!("CARGO_BIN_EXE_p4k-bench")).arg("instructions").output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}
