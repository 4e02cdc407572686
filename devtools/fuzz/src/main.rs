//! libFuzzer's entry. `P4K_FUZZ_TARGET` names the target, so that one build serves them all.

#![no_main]

use std::sync::LazyLock;

use p4k_fuzz::{TARGETS, Target};

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let wanted = std::env::var("P4K_FUZZ_TARGET").unwrap_or_default();
    let Some(&(_, target)) = TARGETS.iter().find(|(name, _)| *name == wanted) else {
        eprintln!("set P4K_FUZZ_TARGET to one of {:?}", TARGETS.map(|(name, _)| name));
        std::process::exit(2)
    };
    target
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    TARGET(input);
});
