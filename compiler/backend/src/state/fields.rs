//! C that moves fields between limbs and packed words.

use p4k_artifact::layout::{Limb, Packing};

/// Statements that fill `words`, from position `first` on, from the array `limbs`.
pub fn pack(packing: &Packing, limbs: &str, words: &str, first: u32) -> Vec<String> {
    let mut terms = vec![Vec::new(); packing.words as usize];
    for (index, limb) in packing.limbs().enumerate() {
        terms[limb.word as usize].push(format!("{limbs}[{index}] << {}", limb.shift));
    }

    (first..).zip(terms).map(|(at, terms)| format!("{words}[{at}] = {};", terms.join(" | "))).collect()
}

/// Statements that fill the array `limbs` from `words`.
pub fn unpack(packing: &Packing, words: &str, limbs: &str) -> Vec<String> {
    packing
        .limbs()
        .enumerate()
        .map(|(index, limb)| format!("{limbs}[{index}] = {};", read(limb, words)))
        .collect()
}

pub fn read(limb: Limb, words: &str) -> String {
    format!("({words}[{}] >> {} & {})", limb.word, limb.shift, constant(limb.ones()))
}

pub fn constant(bits: u64) -> String {
    format!("{bits:#x}ULL")
}

/// Whether one number is at most another, given pairs of their limbs, least significant first.
pub fn at_most(limbs: impl IntoIterator<Item = (String, String)>) -> String {
    let compare = |lower: Option<String>, (left, right)| match lower {
        None => Some(format!("{left} <= {right}")),
        Some(lower) => Some(format!("({left} != {right} ? {left} < {right} : {lower})")),
    };
    limbs.into_iter().fold(None, compare).unwrap_or_else(|| "1".into())
}

/// Joins conditions, of which there may be none.
pub fn all(conditions: Vec<String>) -> String {
    if conditions.is_empty() { "1".into() } else { conditions.join(" && ") }
}
