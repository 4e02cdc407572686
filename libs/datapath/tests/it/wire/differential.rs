//! Generated programs meet the same traffic as batches and as wire frames.

use std::ops::Range;

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::frames::GsoBatch;
use super::rig::{Origin, TwinNodes, stay_on_this_cpu};
use super::{generator, program};

const BATCHES_OF_A_SEED: usize = 16;

fn run(seeds: Range<u64>) {
    let mut rig = TwinNodes::new();
    stay_on_this_cpu();

    let mut delivered = 0;
    for seed in seeds.clone() {
        let mut random = StdRng::seed_from_u64(seed);
        let (first, last) = generator::statements(&mut random);
        let context = format!("seed {seed}:\n{first}{last}");
        rig.load(&program::layers(&first, &last));

        for _ in 0..BATCHES_OF_A_SEED {
            let batch = GsoBatch::random(&mut random);
            for sender in Origin::ALL {
                delivered += rig.compare(sender, &batch, &context);
            }
            rig.compare_state(&format!("{context}\n{batch:?}"));
        }
    }

    // Programs that dropped everything would agree too.
    assert!(delivered > seeds.count() * BATCHES_OF_A_SEED, "only {delivered} frames arrived");
}

#[test]
fn batches_and_wire_frames_give_the_same() {
    run(0..6);
}

/// `P4K_SEEDS=FIRST..END` picks other seeds.
#[test]
#[ignore = "takes minutes; `cargo xtask test --long` runs it"]
fn long_batches_and_wire_frames_give_the_same() {
    let seeds = std::env::var("P4K_SEEDS").unwrap_or("6..300".into());
    let (first, end) = seeds.split_once("..").unwrap();
    run(first.parse().unwrap()..end.parse().unwrap());
}
